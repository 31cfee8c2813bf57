"""How far to trust an estimate: a file for each check."""
