"""Fitted survival curves."""
