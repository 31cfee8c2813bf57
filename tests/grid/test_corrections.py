"""Transformers that pandapower's own power flows get wrong, against hand calculations."""

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from by_phase import VM

import cvxgsp

MVA = 0.25
LOADS_MW = np.array([0.04, 0.01, 0.003])
LEAKAGE_OHM = (0.012 + 1j * np.sqrt(0.04**2 - 0.012**2)) * 0.4**2 / MVA


def substation(group, base=1.0, **trafo):
    net = pp.create_empty_network(sn_mva=base)
    pp.create_buses(net, 2, [20, 0.4])
    pp.create_ext_grid(net, 0, s_sc_max_mva=1e6, rx_max=0.1, x0x_max=1, r0x0_max=0.1)
    zero = {"vk0_percent": 4, "vkr0_percent": 1.2, "mag0_rx": 0, "si0_hv_partial": 0.9} | trafo
    shift = 0 if group == "YNyn" else 150
    pp.create_transformer_from_parameters(
        net, 0, 1, MVA, 20, 0.4, 1.2, 4, 0, 0, shift, vector_group=group, **zero
    )
    pp.create_asymmetric_load(net, 1, *LOADS_MW)
    return net


def estimated(net):
    rows = [("v", "bus", 0, phase, 1.0, 1e-5) for phase in "abc"]
    for phase, power in zip("abc", LOADS_MW, strict=True):
        rows += [("p", "bus", 1, phase, power, 1e-6), ("q", "bus", 1, phase, 0.0, 1e-6)]
    names = ["measurement_type", "element_type", "element", "phase", "value", "std_dev"]
    result = cvxgsp.estimate(net, pd.DataFrame(rows, columns=names), model="3ph", solver="direct")
    return result.bus.loc[1, VM].to_numpy()


def by_kirchhoff(zero_ohm):
    """The load's voltages in p.u., behind this zero-sequence impedance."""
    source = 400 / np.sqrt(3) * np.exp(-2j * np.pi / 3 * np.arange(3))
    volts = source
    for _ in range(200):
        amps = np.conj(1e6 * LOADS_MW / volts)
        volts = source - LEAKAGE_OHM * (amps - amps.mean()) - zero_ohm * amps.mean()
    return np.abs(volts / source)


@pytest.mark.parametrize("magnetising", [100, 1e7])
@pytest.mark.parametrize("base", [0.1, 100])
def test_an_earthing_impedance_counts_in_full(magnetising, base):
    net = substation("Dyn", base, mag0_percent=magnetising, rn_ohm=0.04, xn_ohm=0.01)
    core = 1j * abs(LEAKAGE_OHM) * magnetising / 100
    winding = 0.1 * LEAKAGE_OHM + 1 / (1 / (0.9 * LEAKAGE_OHM) + 1 / core)
    truth = by_kirchhoff(winding + 3 * (0.04 + 0.01j))
    assert estimated(net) == pytest.approx(truth, abs=1e-5)
    simulated = cvxgsp.simulate(net, [1], model="3ph", kinds="v", noise=False)
    assert simulated.value.to_numpy() == pytest.approx(truth, abs=1e-5)


def test_a_ynyn_is_earthed_on_its_high_side():
    net = substation("YNyn", mag0_percent=1e7, rn_ohm=50.0)
    truth = by_kirchhoff(LEAKAGE_OHM + 3 * 50 * (0.4 / 20) ** 2)
    simulated = cvxgsp.simulate(net, [1], model="3ph", kinds="v", noise=False)
    assert simulated.value.to_numpy() == pytest.approx(truth, abs=1e-5)


@pytest.mark.parametrize("base", [0.1, 1, 100])
def test_a_zigzag_does_not_depend_on_the_base(base):
    net = substation("Yzn", base, mag0_percent=100, vk0_percent=0.6, vkr0_percent=0.18)
    leakage = 0.15 * LEAKAGE_OHM
    open_circuit = 0.1 * leakage + 1j * abs(leakage)  # the low side's share, and the core
    assert estimated(net) == pytest.approx(by_kirchhoff(open_circuit / 1.1547), abs=1e-5)


def tabled(tables, positions):
    net = pn.create_cigre_network_mv()
    rows = [(k, step, 1 + 0.02 * step) for k in set(tables) for step in range(-2, 3)]
    steps = pd.DataFrame(rows, columns=["id_characteristic", "step", "voltage_ratio"])
    net["trafo_characteristic_table"] = steps.assign(
        angle_deg=0.0, vk_percent=12.0 + steps.step, vkr_percent=0.16
    )
    net.trafo = net.trafo.assign(
        tap_side="hv",
        tap_neutral=0,
        tap_pos=positions,
        tap_changer_type="Tabular",
        tap_dependency_table=True,
        id_characteristic_table=pd.array(tables, "Int64"),
    )
    return net


def test_transformers_that_share_a_table_keep_their_own_positions():
    plain = pn.create_cigre_network_mv()
    plain.trafo = plain.trafo.assign(vn_hv_kv=[105.6, 114.4], vk_percent=[10.0, 14.0])
    plain.trafo["vkr_percent"] = 0.16
    pp.runpp(plain, numba=False)
    shared = tabled([0, 0], [-2, 2])
    result = cvxgsp.estimate(shared, cvxgsp.simulate(plain, noise=False), mu=0)
    assert result.fit < 1e-6
    assert result.bus.vm_pu.to_numpy() == pytest.approx(plain.res_bus.vm_pu, abs=1e-7)
    assert cvxgsp.smoothness(shared) == pytest.approx(cvxgsp.smoothness(plain))
    assert shared.trafo.id_characteristic_table.tolist() == [0, 0]


@pytest.mark.parametrize("position", [3, 0.5, np.nan])
def test_a_position_that_the_table_lacks_is_refused(position):
    with pytest.raises(cvxgsp.InputError, match=r"trafo 1 has the tap_pos .* has no row"):
        cvxgsp.Grid(tabled([0, 1], [2, position]))


def three_windings(**tap):
    net = pp.create_empty_network()
    pp.create_buses(net, 3, [220, 110, 30])
    pp.create_ext_grid(net, 0)
    pp.create_loads(net, [1, 2], [60, 12], [9, 3])
    sizes = (*net.bus.vn_kv, 200, 160, 50, 11, 9, 13, 0.3, 0.3, 0.3, 0, 0)
    changer = {"tap_neutral": 0, "tap_min": -8, "tap_max": 8, "tap_side": "hv", "tap_pos": 3}
    pp.create_transformer3w_from_parameters(net, 0, 1, 2, *sizes, **changer, **tap)
    return net


@pytest.mark.parametrize(
    ("tap", "truth"),
    [
        ({"tap_changer_type": "Ideal", "tap_step_degree": 1.5}, {"tap_at_star_point": False}),
        ({"tap_changer_type": "Ratio", "tap_step_percent": 1.5}, {"tap_step_degree": 0.0}),
    ],
)
def test_a_tap_at_the_star_point_acts(tap, truth):
    tap = tap | {"tap_at_star_point": True}
    solved = three_windings(**tap | truth)
    pp.runpp(solved, numba=False)
    result = cvxgsp.estimate(three_windings(**tap), cvxgsp.simulate(solved, noise=False), mu=0)
    assert result.fit < 1e-6
    assert result.bus.va_degree.to_numpy() == pytest.approx(solved.res_bus.va_degree, abs=1e-5)
