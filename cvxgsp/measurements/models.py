"""The physical models that `model=` names. A new one is a function and a line in MODELS."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from cvxgsp._arrays import Array, Sparse
from cvxgsp._checks import one_of
from cvxgsp.errors import InputError
from cvxgsp.grid.model import Grid, as_grid
from cvxgsp.grid.opendss.grid import is_feeder
from cvxgsp.grid.sequence_grid import as_phase_grid
from cvxgsp.measurements.ac import AcFunction
from cvxgsp.measurements.dc import DcFunction


class Function(Protocol):
    """h(state) for some kinds of reading at some terminals. A state may have many columns."""

    def values(self, state: Array) -> Array: ...

    def errors(self, state: Array, readings: Array) -> Array:
        """h − readings, with angles taken the short way round."""

    def linearise(self, state: Array, readings: Array, weight: Array) -> tuple[Sparse, Array]:
        """The Jacobian and the errors, each row multiplied by its weight."""

    def pull_back(self, state: Array, cotangent: Array) -> Array:
        """Jᵀ · cotangent, without forming J."""


@dataclass(frozen=True)
class Model:
    """What an estimate needs to know of the physics.

    Attributes:
        is_ac: Whether the state has magnitudes, and the readings are not linear in it.
        function: Makes h from a grid, the kinds, the terminals and the state's free entries.
        grid: Makes the graph that the state lives on, from a net or a `Grid`.
    """

    name: str
    is_ac: bool
    function: Callable[[Grid, Array, Array, Array], Function]
    grid: Callable[[Any], Grid] = as_grid
    by_phase: bool = False


def _balanced_grid(net: Any) -> Grid:
    grid = as_grid(net)
    if grid.phases > 1:
        raise InputError("an OpenDSS circuit has no DC model; use model='3ph' (--model 3ph)")
    return grid


MODELS = {
    "ac": Model("ac", True, AcFunction),
    "dc": Model("dc", False, DcFunction, _balanced_grid),
    "3ph": Model("3ph", True, AcFunction, as_phase_grid, by_phase=True),
}


def model_named(name: Any) -> Model:
    one_of("model", name, MODELS)
    return MODELS[name]


class _Unnamed(str):
    """A model's name that the caller did not choose."""


DC_IF_IT_CAN = _Unnamed("dc")


def model_for(net: Any, name: str) -> str:
    """An OpenDSS circuit has no DC model."""
    if not isinstance(name, _Unnamed):
        return name
    return "3ph" if is_feeder(net) else "dc"
