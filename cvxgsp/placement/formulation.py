"""The relaxation as one cvxpy problem, to read and extend."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sp

from cvxgsp.errors import InputError
from cvxgsp.measurements.models import DC_IF_IT_CAN, model_for, model_named
from cvxgsp.placement.covariance import Dense
from cvxgsp.placement.design import MOST_NODES, Design, build_design
from cvxgsp.placement.rules import Rules

_MOST_NODES = (300, 60)  # with sparse rows and with dense ones; the problem grows with their square


@dataclass(frozen=True, repr=False)
class PlacementFormulation:
    """The unsolved relaxation.

    Attributes:
        problem: A second-order cone program whose optimal value is the least criterion.
        weights: The variable w, with an entry between 0 and 1 for each of `buses`.
        buses: The candidate buses. `buses.get_loc(label)` is a bus's position in `weights`.
            With several kinds of meter, it is by bus and kind.
        information: M(w), as an affine expression. In DC without a prior it is on the angles of
            the buses but the references, in radians. Otherwise it is on variables whose prior
            covariance is the identity.
    """

    problem: cp.Problem
    weights: cp.Variable
    buses: pd.Index
    information: cp.Expression | None = None

    def __repr__(self) -> str:
        return f"<PlacementFormulation: {len(self.buses)} candidate buses>"


def formulate_placement(
    net: Any,
    budget: float,
    *,
    model: str = DC_IF_IT_CAN,
    prior: Any = None,
    target: Any = "va_degree",
    meters: str | Mapping[str, float] = "all",
    mu: Any = None,
    std_dev: float | None = None,
    existing: Iterable[int] | pd.DataFrame = (),
    candidates: Iterable[int] | None = None,
    costs: Any = None,
    constraints: Any = None,
    elements: Any = None,
) -> PlacementFormulation:
    """The relaxed A-optimal design that `place` solves by a faster route.

    By the Gauss-Markov theorem, tr(W C Wᵀ) is the least variance of an unbiased linear estimator.
    Let K_i be its gains on the readings H_i of bus i, and K_0 those on the prior's rows H_0:

        minimise ‖K_0‖² + Σ ‖K_i‖² / w_i  subject to  K_0 H_0 + Σ K_i H_i = W

    The arguments are those of `place`. The limit is 300 nodes, or 60 in AC or with a prior.

    >>> import pandapower.networks as pn
    >>> form = formulate_placement(pn.case14(), 4)
    >>> _ = form.problem.solve(solver="CLARABEL")
    >>> round(float(form.weights.value.sum()), 3)
    4.0
    """
    model = model_for(net, model)
    grid = model_named(model).grid(net)
    limit = _MOST_NODES[model != "dc" or prior is not None]
    if grid.n_nodes > limit:
        raise InputError(
            f"the grid has {grid.n_nodes:,} nodes, and the cone program grows with their "
            f"square, so the limit is {limit}; `place` solves the same relaxation"
        )
    options = (model, prior, target, meters, mu, std_dev, existing, candidates, costs)
    design = build_design(grid, *options, MOST_NODES, elements)
    rules = Rules(design, budget, constraints)
    if not (budget := rules.budget):
        raise InputError("a budget of 0 leaves nothing to choose; `place` scores such a plan")
    # Gains in this unit have variances near 1, which the solver's tolerances expect.
    unit = np.sqrt(Dense(design, [], design.even_weights(budget)).value / design.n_sites)
    wanted = design.on_target(np.eye(design.width)).T

    weights = cp.Variable(design.n_sites, name="w")
    known = [rows for rows in (design.space.prior, design.existing) if rows.shape[0]]
    known_gains = [cp.Variable((len(wanted), rows.shape[0])) for rows in known]
    gains = cp.Variable((len(wanted), design.rows.shape[0]), name="K")

    variance = sum(cp.sum_squares(gain) for gain in known_gains)
    variance += sum(
        cp.quad_over_lin(gains[:, design.starts[i] : design.starts[i + 1]], weights[i])
        for i in np.flatnonzero(np.diff(design.starts))
    )
    estimator = gains @ design.rows + sum(k @ h for k, h in zip(known_gains, known, strict=True))
    limits = [
        unit * estimator == wanted,
        weights >= 0,
        weights <= 1,
        design.costs @ weights <= budget,
        *([rules.rows[1:] @ weights <= rules.limits[1:]] if rules.has_own else []),
    ]
    problem = cp.Problem(cp.Minimize(unit**2 * variance), limits)
    return PlacementFormulation(problem, weights, design.site_index, _information(design, weights))


def _information(design: Design, weights: cp.Variable) -> cp.Expression:
    places, values, counts = design.entries
    term = np.repeat(np.arange(len(counts)), counts)
    terms = sp.csc_array((values, (places, term)), (design.width**2, len(counts)))
    flat = terms[:, [0]].toarray().ravel() + terms[:, 1:] @ weights
    return cp.symmetric_wrap(cp.reshape(flat, (design.width, design.width), order="C"))
