"""The convex subproblem, its two solvers, the AC loop, priors, diagnostics and results."""
