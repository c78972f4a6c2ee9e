"""Pickles of version 1 name this module."""

from proxpgd.linalg.hessians import Gram

__all__ = ["Gram"]
