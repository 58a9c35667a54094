"""Likelihoods with more effects than an intercept for each cluster: slopes, and absorbed sets."""
