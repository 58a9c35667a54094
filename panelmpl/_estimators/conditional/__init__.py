"""Logit estimators that are consistent for a fixed cluster size."""
