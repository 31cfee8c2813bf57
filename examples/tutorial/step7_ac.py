"""The AC problem as a sequence of convex ones."""

import cvxpy as cp
import numpy as np
import pandapower.networks as pn
from saving import save_figure

import cvxgsp
from cvxgsp import plot

drop = 0.0
for _ in range(4):
    step = cp.Variable()
    flow = 10 * np.sin(drop) + 10 * np.cos(drop) * step
    bound = 10 * cp.square(drop + step) <= 10.0
    cp.Problem(cp.Minimize(cp.square(flow - 8.0)), [bound]).solve(cp.CLARABEL)
    drop += step.value
    print(f"{drop:.4f}")

grid = cvxgsp.Grid(pn.case118())
readings = cvxgsp.simulate(grid, 48)
result = cvxgsp.estimate(grid, readings, epsilon=(4.5, 0.5))
print(result.history[["fit", "energy_angle", "energy_magnitude"]].head(4).round(3))

plot.convergence(result)
save_figure("convergence")

# Exercise
again = cvxgsp.estimate(grid, readings, mu=result.mu)
print(f"mu {result.mu.angle:.0f} and {result.mu.magnitude:.0f}")
print("same state:", np.allclose(again.bus.va_degree, result.bus.va_degree, atol=1e-3))
