"""Least squares: each route yields a triangle, from which the solution is read."""
