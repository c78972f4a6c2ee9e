"""The benchmark dashboard and the regression check. See `python -m bench.dashboard -h`."""
