"""A bandlimited state: the angles may hold only the graph's lowest frequencies."""

import pandapower.networks as pn

import cvxgsp

grid = cvxgsp.Grid(pn.case30())
readings = cvxgsp.simulate(grid, 12, model="dc", std_dev=10.0)
high = cvxgsp.graph.spectrum(grid).basis[:, 15:]

result = cvxgsp.estimate(
    grid,
    readings,
    model="dc",
    mu=0,
    constraints=lambda state: high.T @ grid.signal(state.theta) == 0,
)
print(f"{result.observable.sum()} of 30 buses are observable, but the band determines them all")
