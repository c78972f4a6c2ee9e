"""Pickles of version 1 name this module."""

from proxpgd.linalg.maps import LinearMap

__all__ = ["LinearMap"]
