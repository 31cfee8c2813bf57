"""The square of the Laplacian as a penalty, with a weight that a sweep changes."""

import cvxpy as cp
import pandapower.networks as pn

import cvxgsp

grid = cvxgsp.Grid(pn.case30())
readings = cvxgsp.simulate(grid, 10, model="dc")
weight = cp.Parameter(nonneg=True, value=100.0)


def curvature(state):
    return weight * cp.sum_squares(grid.laplacian @ grid.signal(state.theta))


# The problem is compiled at the first solve, and only then.
form = cvxgsp.formulate(grid, readings, mu=0, penalty=curvature)
results = {}
for weight.value in (100.0, 500.0, 1000.0):
    form.problem.solve(solver="CLARABEL", enforce_dpp=True)
    results[weight.value] = form.result()
    print(f"weight {weight.value:g} gives a fit of {results[weight.value].fit:.1f}")
