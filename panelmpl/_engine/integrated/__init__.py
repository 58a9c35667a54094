"""The likelihood in which the clusters' levels have a normal law."""
