"""The modified profile likelihood with one set of intercepts."""
