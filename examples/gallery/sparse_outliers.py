"""A loss in which a few readings may be far off, each by an unknown amount."""

import cvxpy as cp
import numpy as np
import pandapower.networks as pn

import cvxgsp

net = pn.case14()
readings = cvxgsp.simulate(net, model="dc")
readings.loc[[7, 30], "value"] += np.array([20, -35]) * readings.std_dev[[7, 30]]

outliers = cp.Variable(len(readings), name="outliers")


def loss(residual):
    return cp.sum_squares(residual - outliers) + 6 * cp.norm1(outliers)


# It warns that the meters are at fault, and names them.
result = cvxgsp.estimate(net, readings, model="dc", mu=0, loss=loss)
sizes = result.value_of(outliers)
for row in np.flatnonzero(np.abs(sizes) > 1):
    print(f"row {row} is off by at least {abs(sizes[row]):.0f} standard deviations")
