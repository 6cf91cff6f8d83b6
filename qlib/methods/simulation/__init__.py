"""The second baseline: follow one long sample path and average over time."""
