"""Relaxing a Boolean problem, and what the bound tells you."""

from itertools import combinations

import cvxpy as cp
import pandapower.networks as pn
from saving import save_figure

import cvxgsp
from cvxgsp import plot

grid = cvxgsp.Grid(pn.case14())
form = cvxgsp.formulate_placement(grid, budget=3)
print(f"relaxation {form.problem.solve(cp.CLARABEL):.2e}")


def error_with(buses):
    return cvxgsp.place(grid, 3, candidates=buses, method="greedy", polish=False).objective


largest = form.buses[form.weights.value.argsort()[-3:]]
placement = cvxgsp.place(grid, 3)
print(f"largest weights {error_with(largest):.2e}")
print(f"place {placement.objective:.2e}, with the bound {placement.lower_bound:.2e}")
print(f"best of all {min(map(error_with, combinations(range(14), 3))):.2e}")

plot.weights(placement, cvxgsp.place(grid, 3, method="greedy", polish=False))
save_figure("weights")

# Exercise
rule = form.weights[form.buses.get_loc(7)] == 1
problem = cp.Problem(form.problem.objective, [*form.problem.constraints, rule])
print(f"with a meter at bus 7 {problem.solve(cp.CLARABEL):.2e}")
