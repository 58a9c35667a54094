"""Poisson and negative binomial counts."""
