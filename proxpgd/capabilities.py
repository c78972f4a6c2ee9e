"""What the optional hooks of an operator return. "Writing an operator" shows their use."""

from proxpgd.operators.inexact import InexactProx
from proxpgd.operators.pieces import Pieces, Row

__all__ = ["InexactProx", "Pieces", "Row"]
