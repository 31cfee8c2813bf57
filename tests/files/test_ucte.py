import numpy as np
import pytest
from support import solve

import cvxgsp

GRID = """##C 2007.05.01
A source, a line, and a transformer to a load.
##N
##ZDE
DNORD_11 Nürnberg     0 3 400.00     0.0     0.0     0.0     0.0
DSUED_11              0 0            0.0     0.0     0.0     0.0
DSUED_21              0 0          200.0    50.0   -20.0     0.0
##L
DNORD_11 DSUED_11 1 0 2.0000 20.000 300.0000   2000
##T
DSUED_21 DSUED_11 1 0 220.0 400.0 500.0 0.2000 12.000 0.000000 0.0000   1300
##R
DSUED_21 DSUED_11 1  1.25 10   2
"""


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "grid.uct").write_text(text, encoding)
        return cvxgsp.load_network(tmp_path / "grid.uct")

    return load


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (GRID, "utf-8"),
        ("\n" + GRID.replace("\n", "\r\n\r\n"), "utf-8-sig"),
        (GRID.replace("1 0 2.0000", "1 1 2.0000"), "utf-16"),
        (GRID.replace("-20.0     0.0", "-20.0"), "utf-8"),
    ],
    ids=["clean", "blank lines", "an equivalent line", "a blank power"],
)
def test_the_voltages_obey_the_files_ohms(load, text, encoding):
    net = solve(load(text, encoding))
    assert net.bus.name.tolist() == ["DNORD_11", "DSUED_11", "DSUED_21"]
    estimated = cvxgsp.estimate(net, cvxgsp.simulate(net, noise=False), mu=0).bus
    kv = estimated.vm_pu * net.bus.vn_kv * np.exp(1j * np.radians(estimated.va_degree))
    current, ratio = np.conj((180 + 50j) / kv[2]), 400 * 1.025 / 220
    assert kv[1] == pytest.approx((kv[2] + (0.2 + 12j) * current) * ratio)
    assert kv[0] == pytest.approx(kv[1] + (2 + 20j) * (current / ratio + 150e-6j * kv[1]))
    assert kv[0] == pytest.approx(400)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("DNORD_11 DSUED", "DWEST_11 DSUED", "names the node DWEST_11"),
        ("##L", GRID.splitlines()[5] + "\n##L", "DSUED_11 twice"),
        ("20.000", "-20.00", "negative reactance"),
        ("2.0000", "2,0000", "2,0000"),
    ],
)
def test_what_would_be_misread_is_refused(load, old, new, message):
    with pytest.raises(cvxgsp.InputError, match=rf"grid\.uct.*{message}"):
        load(GRID.replace(old, new))


def test_a_table_of_taps_is_not_dropped_in_silence(load):
    with pytest.warns(UserWarning, match="##TT block"):
        load(GRID + "##TT\nDSUED_21 DSUED_11 1     2 0.2000 13.000 2.500 0.000\n")


def two_nodes(transformer, taps="", megawatts=1.0):
    return (
        "##C 2007.05.01\n##N\n##ZDE\n"
        "DAAAAA11              0 3  400.0       0       0       0       0\n"
        f"DBBBBB11              0 0        {megawatts:7.1f}       0       0       0\n##L\n##T\n"
        f"DAAAAA11 DBBBBB11 1 0 {transformer}\n##R\n{taps and 'DAAAAA11 DBBBBB11 1 '}{taps}\n"
    )


def estimated(net):
    return cvxgsp.estimate(net, cvxgsp.simulate(net, noise=False), mu=0)


def test_a_transformer_within_one_level_keeps_its_ratio(load):
    net = load(two_nodes("400.0 420.0 500.0    0.5   30.0        0      0   1000"))
    assert estimated(net).bus.vm_pu[1] * 380 == pytest.approx(420, abs=0.01)


@pytest.mark.parametrize("limit", ["      ", "     0"])
def test_without_a_current_limit_the_rated_power_is_the_limit(load, limit):
    net = load(two_nodes(f"400.0 420.0 500.0    0.0    1.0        0      0 {limit}", "", 800.0))
    assert estimated(net).trafo.loading_percent[0] == pytest.approx(160, rel=1e-3)


@pytest.mark.parametrize(("ratio", "kv"), [(" " * 18, 400), (" 1.00 10   5      ", 420)])
def test_a_symmetrical_shifter_turns_the_voltage_and_keeps_its_size(load, ratio, kv):
    taps = f"{ratio} 2.000 90.00 16  10       SYMM"
    net = load(two_nodes("400.0 400.0 500.0    0.0    0.1        0      0   1000", taps))
    bus = estimated(net).bus
    assert bus.vm_pu[1] * 380 == pytest.approx(kv, abs=0.01)
    assert bus.va_degree[1] == pytest.approx(np.degrees(2 * np.arctan(0.1)), abs=1e-3)
