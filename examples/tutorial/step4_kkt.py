"""The KKT conditions: how epsilon and mu decide each other."""

import numpy as np
from saving import save_figure
from three_buses import net

import cvxgsp
from cvxgsp import plot

for epsilon in (0.002, 0.01):
    result = cvxgsp.estimate(net, model="dc", epsilon=epsilon)
    print(f"active {result.active}, mu {result.mu:.0f}, energy {result.energy:.4f}")
print(f"from mu 4000: energy {cvxgsp.estimate(net, model='dc', mu=4000).energy:.4f}")

plot.tradeoff(cvxgsp.tradeoff(net, None, np.linspace(0.0002, 0.005, 17)))
save_figure("tradeoff")

# Exercise
before, after = cvxgsp.tradeoff(net, None, [0.001125, 0.001135]).itertuples()
print(f"mu {before.mu:.0f}, and the fit falls by {before.fit - after.fit:.2f}")
