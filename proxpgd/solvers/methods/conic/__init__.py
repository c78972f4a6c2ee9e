"""Interior-point and semismooth Newton methods, for terms with a conic form."""
