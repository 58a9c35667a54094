"""The profile and modified likelihoods with a second set of effects."""
