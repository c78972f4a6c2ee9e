"""The checker: the only code that can declare a success or a ray. It trusts no method."""
