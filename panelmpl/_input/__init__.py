"""From formulas and data as users bring them to checked arrays."""
