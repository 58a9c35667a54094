"""Solve for the parameters from sums over the parts."""
