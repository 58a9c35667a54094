"""The formula interface; see `panelmpl.formula.api`."""
