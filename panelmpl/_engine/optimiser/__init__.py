"""Maximise an objective, under constraints if there are any."""
