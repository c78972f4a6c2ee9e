"""The interior-point method, for terms with a conic form and a loss with a Hessian."""
