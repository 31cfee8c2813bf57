"""The smoothness constraint in cvxpy, and its picture."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from saving import save_figure
from three_buses import net

import cvxgsp

theta = cp.Variable(2)
h = np.array([-20.0, 10.0])
d = np.sqrt(10) * np.array([[1.0, 0.0], [-1.0, 1.0]])
fit = cp.square((h @ theta - 0.3) / 0.05)
cp.Problem(cp.Minimize(fit), [cp.norm(d @ theta) <= np.sqrt(0.002)]).solve(cp.CLARABEL)
print(f"by hand: theta {theta.value.round(4) + 0}, fit {fit.value:.2f}")

form = cvxgsp.formulate(net, epsilon=0.002)
form.problem.solve(cp.CLARABEL)
print(f"formulate: theta {form.theta.value.round(4) + 0}, fit {form.fit.value:.2f}")

points = np.stack(np.meshgrid(np.linspace(-0.04, 0.02, 300), np.linspace(-0.04, 0.04, 300)))
fits = ((np.tensordot(h, points, 1) - 0.3) / 0.05) ** 2
energies = np.sum(np.tensordot(d, points, 1) ** 2, axis=0)
_, ax = plt.subplots(figsize=(6.4, 4.6), layout="constrained")
ax.contourf(*points, energies, [0, 0.002], colors="#0072B2", alpha=0.25)
ax.clabel(ax.contour(*points, fits, [4, 36, 100], colors="0.4", linewidths=0.8), fmt="fit %g")
ax.axline((-0.015, 0), slope=2, color="black", label="fit 0: every one a WLS answer")
ax.fill([], [], color="#0072B2", alpha=0.25, label="θᵀLθ ≤ 0.002")
ax.plot(*theta.value, "o", color="#D55E00", label="estimate")
ax.set(xlabel="θ₁ (rad)", ylabel="θ₂ (rad)")
ax.figure.legend(loc="outside upper center", ncols=3, frameon=False)
save_figure("ellipse")

# Exercise
for epsilon in (0.004, 0.0045, 0.005):
    form.epsilon.value = epsilon
    form.problem.solve(cp.CLARABEL)
    print(f"epsilon {epsilon}: fit {form.fit.value:.2f}, energy {form.energy.value:.4f}")
