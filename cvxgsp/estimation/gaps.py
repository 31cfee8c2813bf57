"""Which voltages stay undetermined when the user's own rows join the readings.

`Structure` answers this from the graph, but only for the kinds of row that meters have.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cvxgsp import tolerances
from cvxgsp._arrays import Array, Sparse, row_lengths, scale_rows, selection
from cvxgsp.errors import NotObservableError, listing
from cvxgsp.estimation.problem import Problem
from cvxgsp.solvers.factorisations import AugmentedFactor


def determined(problem: Problem, pinned: list[Sparse]) -> Array:
    """For the angles, and in AC the magnitudes, a flag per node: whether its voltage is fixed.

    Args:
        pinned: The rows on the variables that the user's model holds.
    """
    known = np.array([part.determined for part in problem.structure.coverage])
    if known.all() or not any(rows.nnz for rows in pinned):
        return known
    sub = problem.linearise(problem.start, unloaded=True)
    rows = [sub.readings.matrix, sub.priors.matrix, sub.balances.matrix, *pinned]
    return known | ~_free_entries(problem, rows).reshape(known.shape)


def require_determined(problem: Problem, pinned: list[Sparse]) -> None:
    """Refuse a problem in which a part that has no smoothness leaves voltages open."""
    smoothness = problem.smoothness
    if smoothness.epsilon is not None or not smoothness.has_ties.any():
        return
    is_fixed = np.logical_and.reduce(determined(problem, pinned)[smoothness.has_ties])
    if is_fixed.all():
        return
    grid = problem.grid
    buses = grid.buses[~grid.by_bus(is_fixed, True).astype(bool)].unique().tolist()
    where = f"{len(buses)} buses ({listing(buses)})" if buses else "points inside the branches"
    remedy = "add meters there" if buses else "set zero_injection='aux_bus'"
    cause = "mu=0 is plain WLS, but the readings do not determine the voltage"
    if pinned:
        cause = "without smoothness, the readings and your model do not determine the voltage"
    raise NotObservableError(
        f"{cause} at {where}; give epsilon or a positive mu, or mu='auto' to choose it from the "
        f"readings, or {remedy}",
        buses,
    )


def fills_all_gaps(problem: Problem, rows: Sparse) -> bool:
    """Whether these rows would determine the state with no reading but of the voltages' level."""
    variables, references = problem.variables, problem.grid.references
    held = [
        references.angle_node,
        *[problem.grid.n_nodes + references.magnitude_node] * problem.is_ac,
    ]
    levels = variables.on_variables(selection(np.concatenate(held), len(variables.flat)))
    balances = problem.balances.linearise(problem.start).matrix
    return not _free_entries(problem, [rows, levels, balances]).any()


def _free_entries(problem: Problem, blocks: list[Sparse]) -> Array:
    """A flag for each entry of the state: whether it can move while all the rows stay zero.

    With the rows as very stiff springs, a push moves the variables only along their null space.
    """
    rows, variables = sp.vstack(blocks, format="csr"), problem.variables
    lengths = row_lengths(rows)
    springs = scale_rows(rows, 1 / (tolerances.ROUNDING * np.where(lengths, lengths, 1.0)))
    system = sp.vstack([springs, sp.eye_array(len(variables))], format="csr")
    pushes = np.random.default_rng(0).normal(size=(len(variables), 4))
    moved = AugmentedFactor(system, system[:0]).solve(pushes, pushes[:0])[0]
    free = np.zeros(len(variables.flat), bool)
    free[variables.free] = np.abs(moved[: len(variables.free)]).max(axis=1) > tolerances.FREE_MOVE
    return free
