"""The problem on one grid with one set of readings, and the loop that solves it."""
