"""Pseudo-measurements of the state itself: the paper's pm-WLS."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from cvxgsp._arrays import Array, Sparse, scale_rows, selection, wrap
from cvxgsp.errors import InputError, listing
from cvxgsp.estimation.problem import Problem
from cvxgsp.estimation.term import AffineTerm, Term
from cvxgsp.estimation.variables import Variables
from cvxgsp.priors.prior import Prior
from cvxgsp.solvers.subproblem import Affine

_MAX_FULL_PRECISION = 5000


class StatePrior(Prior):
    """Adds (x − mean)ᵀ · precision · (x − mean) to the fit, with x in radians and per unit.

    Args:
        mean: A table by bus with `va_degree` and, optionally, `vm_pu`, such as `net.res_bus` or
            an earlier `result.bus`. Or an array in the order of net.bus: the angles in radians,
            optionally followed by the magnitudes. Magnitudes left out are taken as flat.
        precision: The inverse covariance: a number, a value for each entry of the mean, or a
            symmetric positive semidefinite matrix. One for the angles alone serves for both.

    >>> import cvxgsp, pandapower.networks as pn
    >>> meters = cvxgsp.simulate(pn.case14(), [0, 3], model="dc")
    >>> prior = StatePrior(np.zeros(14), precision=0.5)
    >>> cvxgsp.estimate(pn.case14(), meters, model="dc", prior=prior).status
    'optimal'
    """

    def __init__(self, mean: Any, precision: Any) -> None:
        try:
            self._mean = mean.copy() if isinstance(mean, pd.DataFrame) else np.array(mean, float)
            dense = precision.toarray() if sp.issparse(precision) else precision
            self._root = _root(np.array(dense, float))
        except InputError:
            raise
        except (TypeError, ValueError):
            raise InputError("a StatePrior's mean and precision must hold numbers") from None

    def _bind(self, problem: Problem) -> Term:
        grid, variables = problem.grid, problem.variables
        n_buses, node = len(grid.buses), grid.circuit.node_of_bus
        entries = node
        if variables.is_ac:
            entries = np.append(node, np.where(node < 0, -1, node + grid.n_nodes))
        scale = np.append(np.ones(grid.n_nodes), grid.level)
        pick = scale_rows(selection(entries, len(variables.flat)), scale[entries])
        flat = pick @ variables.flat
        given = self._mean_values(variables, flat[:n_buses])[: len(entries)]
        mean = np.where(entries < 0, 0.0, np.append(given, flat[len(given) :]))
        if (unknown := ~np.isfinite(mean)).any():
            buses = np.tile(grid.buses, 2)[: len(mean)][unknown]
            raise InputError(f"the prior's mean has no value for bus {listing(buses)}; fill it in")

        root = self._root
        if isinstance(root, float):
            root = root * sp.eye_array(n_buses, format="csr")
        if root.shape[1] not in (n_buses, 2 * n_buses):
            raise InputError(
                f"the prior's precision has size {root.shape[1]}; give {n_buses} (one per bus) or "
                f"{2 * n_buses} (angles, then magnitudes)"
            )
        if root.shape[1] < len(mean):
            root = sp.block_diag([root, root], format="csr")
        root = root[:, : len(mean)]
        rows = variables.on_variables(root @ pick)
        return _Deviations(Affine(rows, root @ (flat - mean) - rows @ variables.start))

    def _mean_values(self, variables: Variables, flat_angle: Array) -> Array:
        buses, mean = variables.grid.buses, self._mean
        if not isinstance(mean, pd.DataFrame):
            if mean.shape not in ((), (len(buses),), (2 * len(buses),)):
                raise InputError(
                    f"the prior's mean has shape {mean.shape}; give {len(buses)} angles, one per "
                    "bus, and optionally as many magnitudes after them"
                )
            return np.broadcast_to(mean, mean.shape or len(buses))
        angle, magnitude = (variables.grid.column_of(mean, name) for name in ("va_degree", "vm_pu"))
        if not mean.columns.astype(str).str.fullmatch("va_([abc]_)?degree").any():
            raise InputError("the prior's mean needs a column va_degree, as net.res_bus has")
        angle = np.radians(angle)
        if variables.is_ac:
            angle = flat_angle + wrap(angle - flat_angle)
        return angle if np.isnan(magnitude).all() else np.append(angle, magnitude)


@dataclass(frozen=True)
class _Deviations(AffineTerm):
    rows: Affine
    fills_gaps = True


def _root(precision: Array) -> float | Sparse:
    """R with RᵀR = precision."""
    if not np.isfinite(precision).all() or precision.ndim > 2:
        raise InputError("precision must be a finite number, vector or matrix")
    if precision.ndim == 2 and np.array_equal(precision, np.diag(precision.diagonal())):
        precision = precision.diagonal()
    if precision.ndim < 2:
        if not (precision > 0).all():
            raise InputError("precision must be positive; use a small value where little is known")
        return (
            sp.diags_array(np.sqrt(precision), format="csr")
            if precision.ndim
            else float(precision**0.5)
        )
    if len(precision) > _MAX_FULL_PRECISION:
        raise InputError(f"a full precision may have {_MAX_FULL_PRECISION} rows; give its diagonal")
    if precision.shape != precision.T.shape or not np.allclose(precision, precision.T):
        raise InputError(f"precision must be square and symmetric; got shape {precision.shape}")
    strength, axes = np.linalg.eigh(precision)
    if strength[0] < -1e-10 * abs(strength[-1]):
        raise InputError("precision has a negative eigenvalue; give an inverse covariance")
    return sp.csr_array((axes * np.sqrt(np.maximum(strength, 0.0))).T)
