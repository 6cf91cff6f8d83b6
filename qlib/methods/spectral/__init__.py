"""Spectral expansion: a sum of geometric terms, one for each eigenvalue in the unit disk."""
