"""`lobpcg`: a block iteration that needs only products."""

# Stored pickles look for the class here.
from jax_bqr._eigen.lobpcg.api import LobpcgResult, lobpcg

__all__ = ["LobpcgResult", "lobpcg"]
