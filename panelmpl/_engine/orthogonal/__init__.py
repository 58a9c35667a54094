"""Estimating equations that are free of the intercepts, and their roots."""
