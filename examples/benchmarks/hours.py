"""Grids from HV to LV, and hours unlike the ones that their models hold."""

import copy
from functools import cache
from typing import Any

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import simbench

_BUILT_IN = {
    "CIGRE HV": pn.create_cigre_network_hv,
    "CIGRE MV": lambda: pn.create_cigre_network_mv(with_der="pv_wind"),
    "CIGRE LV": pn.create_cigre_network_lv,
    "European LV": pn.ieee_european_lv_asymmetric,
}
_OWN_SPREAD = {"load": 0.1, "asymmetric_load": 0.1, "sgen": 0.2, "gen": 0.2}


@cache
def _load(name: str) -> Any:
    if name.startswith("1-"):
        return simbench.get_simbench_net(name)
    return (_BUILT_IN.get(name) or getattr(pn, name))()


def load(name: str) -> Any:
    """A net by its SimBench code, its function in pandapower.networks, or a name above."""
    net = copy.copy(_load(name))
    net.pop("profiles", None)
    return copy.deepcopy(net)


def profiles(code: str) -> dict[tuple[str, str], Any]:
    """A SimBench grid's powers in each quarter-hour of its year."""
    year = simbench.get_absolute_values(_load(code), profiles_instead_of_study_cases=True)
    return {key: frame for key, frame in year.items() if frame.shape[1]}


def balanced(net: Any) -> Any:
    """The net with each asymmetric load spread evenly over the phases."""
    for kind, unit in (("p", "mw"), ("q", "mvar")):
        columns = [f"{kind}_{phase}_{unit}" for phase in "abc"]
        mean = net.asymmetric_load[columns].mean(axis=1)
        net.asymmetric_load[columns] = np.tile(mean.to_numpy()[:, None], 3)
    return net


def other_hour(net: Any, rng: np.random.Generator, *, within_ratings: bool = False) -> Any:
    """A solved copy at 0.7 to 1 of the net's powers. Loads stray by 10%, and generators by 20%."""
    actual = copy.deepcopy(net)
    for _ in range(100):
        level = rng.uniform(0.7, 1.0)
        for table, spread in _OWN_SPREAD.items():
            own = rng.normal(1.0, spread, len(net[table]))
            scaling = net[table].scaling * level * own
            actual[table]["scaling"] = scaling.clip(0, 1) if within_ratings else scaling
        try:
            pp.runpp(actual, numba=False, calculate_voltage_angles=True)
        except pp.LoadflowNotConverged:
            continue
        if actual.res_bus.vm_pu.min() > 0.8:
            return actual
    raise RuntimeError("no other hour of this net has a power flow")
