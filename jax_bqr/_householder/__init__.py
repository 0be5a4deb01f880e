"""The paper: the initial basis, one reflection, compact WY, and the algorithms."""
