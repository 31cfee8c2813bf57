"""Ways to find a plan: within a budget, or the cheapest that reaches an accuracy."""
