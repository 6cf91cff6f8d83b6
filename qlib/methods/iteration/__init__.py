"""Polling systems solved by carrying a distribution round the cycle until it repeats."""
