"""The user's frames and columns, as plain arrays."""
