"""Fredholm integral equations for the boundary functions, solved by collocation."""
