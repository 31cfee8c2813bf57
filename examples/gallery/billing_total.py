"""Four quarter-hours in one problem, coupled by the energy on one customer's bill."""

import cvxpy as cp
import pandapower.networks as pn

import cvxgsp

net = pn.case33bw()
tables = []
for level in (0.6, 0.8, 1.0, 0.9):
    actual = pn.case33bw()
    actual.load["scaling"] = level
    tables.append(cvxgsp.simulate(actual, [0, 22], model="dc", seed=len(tables)))

forms = [cvxgsp.formulate(net, readings, mu=100) for readings in tables]
customer = forms[0].state.at(23)
energy_mwh = 0.25 * sum(form.state.p_mw[customer] for form in forms)
hour = sum(form.problem for form in forms)
cp.Problem(hour.objective, [*hour.constraints, energy_mwh == 0.3465]).solve(solver="CLARABEL")

results = [form.result() for form in forms]
print("bus 23 draws", ", ".join(f"{result.bus.p_mw[23]:.3f}" for result in results), "MW")
