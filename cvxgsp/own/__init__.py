"""The user's own model: constraints, a penalty, a loss, priors and unknowns, written in cvxpy."""
