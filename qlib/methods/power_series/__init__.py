"""The power-series algorithm: expand the steady state around an empty system."""
