"""One method each: how it fits, what it supports, and what it must tell the user."""
