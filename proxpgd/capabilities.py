"""What the optional hooks of operators and losses return. The manual shows their use."""

from proxpgd.losses.oracles import LinearForm
from proxpgd.operators.blocks import Blocks
from proxpgd.operators.conic import Block
from proxpgd.operators.inexact import InexactProx
from proxpgd.operators.pieces import Pieces, Row

__all__ = ["Block", "Blocks", "InexactProx", "LinearForm", "Pieces", "Row"]
