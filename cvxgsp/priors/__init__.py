"""What is known before the readings, as terms of the problem: a file for each prior."""
