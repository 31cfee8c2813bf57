"""The convex subproblem and the ways to solve it. Nothing here knows a grid."""
