"""Binary responses: complete, dynamic, missing not at random, or with dropout."""
