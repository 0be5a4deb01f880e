"""Regression on top of least squares: fits, tests, robust errors and summaries."""
