"""Average predictions, by arm and visit or over time, and their contrasts."""
