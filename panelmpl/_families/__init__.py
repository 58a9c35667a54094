"""Distributions. Each knows its density, its derivatives and how to simulate."""
