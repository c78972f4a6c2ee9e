"""`minimize` and the methods behind it."""
