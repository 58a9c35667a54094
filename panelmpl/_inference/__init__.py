"""Tests, intervals, effects, predictions and the bootstrap, from the record of a fit."""
