"""Censored failure times."""
