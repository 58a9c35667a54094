"""How failure times come to be seen, which decides how samples of them are drawn."""
