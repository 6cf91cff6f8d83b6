"""Generating functions whose unknowns are fixed by zeros inside the unit disk."""
