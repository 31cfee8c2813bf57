"""Why weighted least squares fails with too few meters."""

import copy

import numpy as np
import pandapower as pp
from three_buses import net

import cvxgsp

h = np.array([[-20.0, 10.0]])
print("rank of the gain matrix:", np.linalg.matrix_rank(h.T @ h))
try:
    cvxgsp.estimate(net, model="dc", mu=0)
except cvxgsp.NotObservableError as error:
    print("undetermined buses:", error.buses)

# Exercise
for element_type, element, side, value in [("line", 0, "from", 0.5), ("bus", 1, None, 0.3)]:
    more = copy.deepcopy(net)
    pp.create_measurement(more, "p", element_type, value, 0.05, element, side)
    print(element_type, cvxgsp.observability(more).observable.tolist())
