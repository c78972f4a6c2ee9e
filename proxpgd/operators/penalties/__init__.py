"""Penalties: functions that are not just the indicator of a set."""
