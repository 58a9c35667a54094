"""Rows to predict for, coded as the fitted ones were."""
