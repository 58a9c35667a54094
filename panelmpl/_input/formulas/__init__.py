"""From a formula's terms to design columns."""
