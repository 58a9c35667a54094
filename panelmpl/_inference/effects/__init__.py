"""Partial effects on the mean response."""
