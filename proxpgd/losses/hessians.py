"""Pickles of version 1 name this module."""

from proxpgd.linalg.gram import Gram

__all__ = ["Gram"]
