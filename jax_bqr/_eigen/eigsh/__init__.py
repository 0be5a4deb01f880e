"""`eigsh`: restarted Lanczos, on a shifted inverse if there is a `sigma`."""

# Stored pickles look for the two classes here.
from jax_bqr._eigen.eigsh.api import EigshResult, eigsh
from jax_bqr._eigen.eigsh.pairs import Report

__all__ = ["EigshResult", "Report", "eigsh"]
