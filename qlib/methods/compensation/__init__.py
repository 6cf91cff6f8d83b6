"""The compensation method: sums of product forms, each mending the last one at a boundary."""
