"""The profile likelihood with more effects than an intercept for each cluster."""
