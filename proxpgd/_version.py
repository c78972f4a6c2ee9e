"""The release, for the build and for code that may not import the whole package."""

__version__ = "0.1.0"
