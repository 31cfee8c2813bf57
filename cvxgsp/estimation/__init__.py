"""The problem of one estimate, its tuning, and the loop that solves it."""
