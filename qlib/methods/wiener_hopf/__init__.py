"""Wiener-Hopf factorisation: splitting a transform between two half planes."""
