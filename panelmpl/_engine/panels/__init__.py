"""Rows sorted into clusters and blocks, with any absorbed sets and slopes."""
