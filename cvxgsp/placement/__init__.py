"""Where meters should go: criteria, greedy search, the convex relaxation, bounds and baselines."""
