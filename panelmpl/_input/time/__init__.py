"""Periods, lags and scheduled visits."""
