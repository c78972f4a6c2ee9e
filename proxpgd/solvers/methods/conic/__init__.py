"""The interior-point method on conic forms, and the semismooth Newton method on proxes."""
