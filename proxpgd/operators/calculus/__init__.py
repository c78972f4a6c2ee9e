"""Rules that build operators from other operators."""
