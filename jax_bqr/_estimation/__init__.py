"""Estimating a covariance: the search, degrees of freedom and predicted effects."""
