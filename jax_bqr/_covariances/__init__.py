"""Structured covariances and the noise model of a regression."""
