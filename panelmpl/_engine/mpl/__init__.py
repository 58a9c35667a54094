"""The modified profile likelihood."""
