"""For a net without ratings: every bus draws about the same, and so the loads add up."""

from __future__ import annotations

import numpy as np
import pandas as pd
import scipy.sparse as sp

from cvxgsp import assumptions
from cvxgsp.grid.model import Grid
from cvxgsp.measurements.models import Model
from cvxgsp.priors.power_prior import PowerPrior
from cvxgsp.priors.powers import Powers, Spreads


class EvenLoad(PowerPrior):
    """One common level and a wide deviation for every bus, both in units of `typical_mw`."""

    def __init__(self, grid: Grid, typical_mw: float) -> None:
        node, first = np.unique(grid.circuit.node_of_bus, return_index=True)
        sources = grid.injectors[grid.injectors.p_mw.isna()]
        labels = grid.buses[first[node >= 0]]
        self._members = pd.DataFrame({"table": "bus", "element": labels, "label": labels})
        self._members["phase"] = first[node >= 0] // len(grid.net.bus)
        self._is_source = np.isin(node[node >= 0], [*sources.node, *grid.references.angle_node])
        self._typical = typical_mw

    def _powers(self, model: Model) -> Powers:
        n_kinds, count = 1 + model.is_ac, len(self._members)
        by_kind = sp.block_diag([np.ones((count, 1))] * n_kinds, format="csr")
        return Powers(
            members=self._members,
            mean=np.tile(np.where(self._is_source, np.nan, 0.0), (n_kinds, 1)),
            loadings=sp.csr_array(self._typical * by_kind),
            factor_mean=np.zeros(n_kinds),
            factor_rows=sp.eye_array(n_kinds, format="csr"),
            factor_spread=np.full(n_kinds, -1),
            squares=sp.csr_array(self._typical**2 * by_kind),
            floor=np.zeros((n_kinds, count)),
            correlation=np.zeros(count),
            spreads=Spreads(np.full(n_kinds, assumptions.EVEN_LOAD_SPREAD), np.ones(n_kinds, bool)),
            groups=pd.Index([]),
            size=self._typical * count,
        )

    def _lumped_buses(self, grid: Grid, model: Model) -> None:
        return None  # one bus stands for each busbar
