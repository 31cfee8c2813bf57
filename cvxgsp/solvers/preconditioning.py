"""A change of variables for subproblems too stiff for an interior-point method."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from cvxgsp import tolerances
from cvxgsp._arrays import Array, scale_rows
from cvxgsp.solvers.subproblem import Affine, Subproblem

MOST_VARIABLES = 600  # the change is dense


def is_stiff(sub: Subproblem) -> bool:
    """Whether a row is very steep, as tiny deviations and very short lines make them."""
    return (
        max(np.abs(r.matrix.data).max(initial=0) for r in (sub.readings, sub.priors))
        > tolerances.STIFF_ROW
    )


@dataclass(frozen=True)
class Change:
    """`sub` is the subproblem in y, where the step is `to_step(y)`."""

    sub: Subproblem
    to_step: Affine
    balance_scale: Array


def orthonormal(sub: Subproblem, mu: Array, centre: Array) -> Change:
    """Variables in which the least-squares problem is a round bowl about the step `centre`."""
    blocks = [sub.readings.matrix, sub.priors.matrix, sub.balances.matrix]
    blocks += [np.sqrt(penalty) * r.matrix for penalty, r in zip(mu, sub.roughness, strict=True)]
    rows = sp.vstack([*blocks, sp.eye_array(sub.width)]).toarray()
    # Householder's method keeps the light rows only if the heavy ones come first.
    rows = rows[np.argsort(-np.abs(rows).max(axis=1))]
    triangle, order = scipy.linalg.qr(rows, mode="r", pivoting=True)
    basis = np.empty((sub.width, sub.width))
    basis[order] = scipy.linalg.solve_triangular(triangle[: sub.width], np.eye(sub.width))

    def changed(term: Affine) -> Affine:
        return Affine(sp.csr_array(term.matrix @ basis), term(centre))

    balances = changed(sub.balances)
    scale = 1 / np.sqrt(balances.matrix.power(2).sum(axis=1) + 1e-300)
    balances = Affine(scale_rows(balances.matrix, scale), scale * balances.offset)
    to_step, constrain = Affine(sp.csr_array(basis), centre), sub.constrain
    in_y = replace(
        sub,
        readings=changed(sub.readings),
        priors=changed(sub.priors),
        balances=balances,
        roughness=tuple(changed(rough) for rough in sub.roughness),
        constrain=constrain and (lambda y: constrain(to_step(y))),
    )
    return Change(in_y, to_step, scale)
