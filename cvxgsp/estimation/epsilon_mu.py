"""From the arguments epsilon and mu to the smoothness terms of the subproblem."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from cvxgsp._arrays import Array
from cvxgsp._checks import positive
from cvxgsp.errors import InputError, NotObservableError, listing
from cvxgsp.estimation.problem import Problem
from cvxgsp.measurements.models import Model
from cvxgsp.solvers.subproblem import Smoothing

_STEEPEST_DROP = 0.1  # rad or p.u., as a root mean square over the branches


def check_levels(model: Model, epsilon: Any, mu: Any) -> tuple[Array | None, Array | None]:
    """epsilon and mu with one entry per smoothness term, or None where not given."""
    if epsilon is not None and mu is not None:
        raise InputError("give epsilon or mu, not both: each one decides the other")
    return _levels("epsilon", epsilon, model), _levels("mu", mu, model)


def _levels(name: str, given: Any, model: Model) -> Array | None:
    if given is None:
        return None
    is_sequence = np.ndim(given) == 1 if isinstance(given, np.ndarray) else _is_list(given)
    values = [positive(name, v, or_zero=name == "mu") for v in (given if is_sequence else [given])]
    if not model.is_ac and len(values) != 1:
        raise InputError(f"{name} is one number in the DC model, for the angles; got {given!r}")
    if model.is_ac and values == [0]:
        return np.zeros(2)
    if model.is_ac and len(values) != 2:
        raise InputError(
            f"{name} is a pair (angle, magnitude) in the AC model; got {given!r}. "
            "Give both, or choose the DC model"
        )
    return np.array(values)


def _is_list(given: Any) -> bool:
    return isinstance(given, Sequence) and not isinstance(given, str)


def stated_smoothing(problem: Problem, epsilon: Array | None, mu: Array | None) -> Smoothing | None:
    """The terms that the arguments ask for, or None if μ is to come from the data."""
    if epsilon is not None:
        floor = [tie_break(problem, k, bound) for k, bound in enumerate(epsilon)]
        return Smoothing(np.array(floor), epsilon)
    if problem.prior is not None:
        return Smoothing(np.zeros(len(problem.variables.differences)) if mu is None else mu)
    if mu is None:
        return None
    if not mu.all():
        _require_observable(problem, mu == 0)
    return Smoothing(mu)


def tie_break(problem: Problem, k: int, epsilon: float) -> float:
    """The penalty τ/ε that picks the smoothest of the best fits when bound k is slack.

    It costs at most τ in χ² and nothing when the bound binds. Small grids can afford a small τ in
    DC; large ones lose precision, and the AC loop converges more slowly.
    """
    if problem.prior is not None or problem.structure.coverage[k].determined.all():
        return 0.0
    grid = problem.grid
    tau = 1.0 if problem.is_ac else float(np.clip(1e-4 * grid.n_nodes, 0.01, 1.0))
    # A bound far above the energy of any real state must not weaken the penalty to nothing.
    return tau / min(epsilon, np.abs(grid.susceptance).sum() * _STEEPEST_DROP**2)


def _require_observable(problem: Problem, unsmoothed: Array) -> None:
    grid = problem.grid
    parts = [
        part for part, bare in zip(problem.structure.coverage, unsmoothed, strict=True) if bare
    ]
    determined = np.all([part.determined for part in parts], axis=0)
    if determined.all():
        return
    buses = grid.buses[~grid.by_bus(determined, True).astype(bool)].unique().tolist()
    where = f"{len(buses)} buses ({listing(buses)})" if buses else "points inside the branches"
    remedy = "add meters there" if buses else "set zero_injection='aux_bus'"
    raise NotObservableError(
        f"mu=0 is plain WLS, but the readings do not determine the voltage at {where}; "
        f"give epsilon or a positive mu, leave both out to choose mu from the data, or {remedy}",
        buses,
    )
