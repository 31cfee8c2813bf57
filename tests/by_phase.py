"""Three-phase nets, and exact readings of them from pandapower's own result tables."""

import numpy as np
import pandapower as pp
import pandas as pd

SOURCE = {"s_sc_max_mva": 20, "rx_max": 0.3, "x0x_max": 2, "r0x0_max": 0.2}
CABLE = {"r0_ohm_per_km": 1.2, "x0_ohm_per_km": 0.3, "c0_nf_per_km": 150}
GROUPS = {"Dyn": 150, "YNyn": 0, "Yzn": 150}
VM = ["vm_a_pu", "vm_b_pu", "vm_c_pu"]
COLUMNS = {"v": "vm_{}_pu", "va": "va_{}_degree", "p": "p_{}_mw", "q": "q_{}_mvar", "i": "i_{}_ka"}


def add_transformer(net, high, low, group="Dyn", **more):
    pp.create_transformer_from_parameters(
        net, high, low, 0.4, 20, 0.4, 1.2, 4, 0.8, 0.3, GROUPS[group], vector_group=group,
        vk0_percent=4, vkr0_percent=1.2, mag0_percent=100, mag0_rx=0, si0_hv_partial=0.9, **more,
    )  # fmt: skip


def street(houses=6):
    """Bus 0 is the source and bus 1 the substation. House k is at bus k + 2, on phase k % 3."""
    net = pp.create_empty_network()
    buses = pp.create_buses(net, houses + 2, [20] + [0.4] * (houses + 1))
    pp.create_ext_grid(net, 0, 1.02, **SOURCE)
    add_transformer(net, 0, 1)
    pp.create_lines_from_parameters(net, buses[1:-1], buses[2:], 0.06, 0.3, 0.08, 250, 0.2, **CABLE)
    for k in range(houses):
        pp.create_asymmetric_load(net, k + 2, **{f"p_{'abc'[k % 3]}_mw": 0.003 + 0.0007 * k})
    return net


def solved(net):
    pp.runpp_3ph(net, numba=False, max_iteration=100)
    return net


def phasors(table):
    return np.array(
        [table[f"vm_{p}_pu"] * np.exp(1j * np.radians(table[f"va_{p}_degree"])) for p in "abc"]
    )


def read(net, table, elements, kinds, side=None, phases="abc"):
    """Rows for these kinds, to 50 W or 0.001 p.u."""
    rows = [
        (kind, table, element, side, phase, value, 1e-3 if kind in ("v", "va") else 5e-5)
        for kind in kinds.split()
        for phase in phases
        for element, value in net[f"res_{table}_3ph"]
        .loc[list(elements), COLUMNS[kind].format(f"{phase}_{side}" if side else phase)]
        .items()
    ]
    names = ["measurement_type", "element_type", "element", "side", "phase", "value", "std_dev"]
    return pd.DataFrame(rows, columns=names)


def at_substation(net):
    return joined(read(net, "bus", [1], "v"), read(net, "trafo", [0], "p q", "lv"))


def between_phases(net, buses):
    voltage = phasors(net.res_bus_3ph.loc[buses])
    size = np.abs(voltage - np.roll(voltage, -1, axis=0)).ravel() / 3**0.5
    return read(net, "bus", buses, "v").assign(
        value=size, phase=np.repeat(["ab", "bc", "ca"], len(buses))
    )


def joined(*tables):
    return pd.concat(tables, ignore_index=True)
