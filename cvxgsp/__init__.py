"""State estimation and meter placement for unobservable power grids, as convex problems."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cvxgsp.errors import CvxgspError, InputError, NotObservableError, SolveError

if TYPE_CHECKING:
    from cvxgsp import graph, plot
    from cvxgsp.diagnostics.bad_data import find_bad_data
    from cvxgsp.diagnostics.model_errors import find_model_errors
    from cvxgsp.diagnostics.observability import Observability, observability
    from cvxgsp.files.history import read_history
    from cvxgsp.files.measurements import read_measurements
    from cvxgsp.files.networks import load_network
    from cvxgsp.files.series import read_series
    from cvxgsp.files.settings import read_settings
    from cvxgsp.grid.model import Grid
    from cvxgsp.measurements.simulation import simulate
    from cvxgsp.modelling.ratings import within_ratings
    from cvxgsp.own.state import State
    from cvxgsp.placement import (
        Placement,
        PlacementFormulation,
        compare_placements,
        formulate_placement,
        place,
    )
    from cvxgsp.priors.energies import smoothness
    from cvxgsp.priors.forecast import LoadForecast
    from cvxgsp.priors.history import LoadHistory
    from cvxgsp.priors.prior import Prior
    from cvxgsp.priors.state import StatePrior
    from cvxgsp.series.estimates import estimate_series
    from cvxgsp.series.result import EstimateSeries
    from cvxgsp.snapshot.estimate import estimate
    from cvxgsp.snapshot.formulation import Formulation, formulate, tradeoff
    from cvxgsp.snapshot.result import Estimate

__version__ = "0.1.0"

__all__ = [
    "CvxgspError",
    "Estimate",
    "EstimateSeries",
    "Formulation",
    "Grid",
    "InputError",
    "LoadForecast",
    "LoadHistory",
    "NotObservableError",
    "Observability",
    "Placement",
    "PlacementFormulation",
    "Prior",
    "SolveError",
    "State",
    "StatePrior",
    "compare_placements",
    "estimate",
    "estimate_series",
    "find_bad_data",
    "find_model_errors",
    "formulate",
    "formulate_placement",
    "graph",
    "load_network",
    "observability",
    "place",
    "plot",
    "read_history",
    "read_measurements",
    "read_series",
    "read_settings",
    "simulate",
    "smoothness",
    "tradeoff",
    "within_ratings",
]

# pandapower and cvxpy take seconds to import, so each name is imported on first use.
_NAMES_BY_MODULE = {
    "diagnostics.bad_data": ["find_bad_data"],
    "diagnostics.model_errors": ["find_model_errors"],
    "own.state": ["State"],
    "snapshot.estimate": ["estimate"],
    "priors.forecast": ["LoadForecast"],
    "snapshot.formulation": ["Formulation", "formulate", "tradeoff"],
    "diagnostics.observability": ["Observability", "observability"],
    "snapshot.result": ["Estimate"],
    "series.estimates": ["estimate_series"],
    "series.result": ["EstimateSeries"],
    "priors.history": ["LoadHistory"],
    "priors.prior": ["Prior"],
    "modelling.ratings": ["within_ratings"],
    "priors.state": ["StatePrior"],
    "files.networks": ["load_network"],
    "grid.model": ["Grid"],
    "priors.energies": ["smoothness"],
    "files.measurements": ["read_measurements"],
    "files.history": ["read_history"],
    "files.series": ["read_series"],
    "files.settings": ["read_settings"],
    "measurements.simulation": ["simulate"],
    "placement": [
        "Placement",
        "PlacementFormulation",
        "compare_placements",
        "formulate_placement",
        "place",
    ],
}


def __getattr__(name: str) -> Any:
    if name in ("graph", "plot"):
        return import_module(f"cvxgsp.{name}")
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            return getattr(import_module(f"cvxgsp.{module}"), name)
    raise AttributeError(f"module 'cvxgsp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
