"""Rows sorted into clusters and blocks, with any second set of effects."""
