"""OpenDSS is the truth: its voltages, flows and loadings come back from its own readings."""

import circuits
import numpy as np
import pandas as pd
import pytest
from circuits import FEEDER, HEAD, PHASE, RandomCircuit, compiled, exact_readings, worst_error
from hypothesis import given
from hypothesis import strategies as st

import cvxgsp

TABLE_OF = {"line": ["line"], "transformer": ["trafo", "trafo3w"], "reactor": ["impedance"]}
SOURCE = "clear\nnew circuit.c basekv=12.47 bus1=s pu=1.02\n"
BASES = "\nset voltagebases=[12.47 4.16 0.48 0.416 0.24]\ncalcvoltagebases"
LINE = "new line.l bus1=s bus2=b length=2 units=km\n"
LOAD = "new load.x phases=1 bus1=b.1 kv=7.2 kw=300\nnew load.y bus1=b kv=12.47 kw=500\n"


def assert_same_flows(result, engine):
    net = result._grid.net
    for flow in circuits.conductors(engine, *TABLE_OF).itertuples():
        for table in (name for name in TABLE_OF[flow.kind] if flow.element in net[name].index):
            buses = net[table].loc[flow.element].filter(like="_bus")
            side = buses.index[buses == flow.bus][0].removesuffix("_bus")
            ours = getattr(result, table).loc[flow.element]
            name = f"{PHASE[flow.node]}_{side}"
            power = ours[f"p_{name}_mw"] + 1j * ours[f"q_{name}_mvar"]
            assert power == pytest.approx(flow.mva, abs=1e-5), flow
            if flow.node < 4 or table == "line":
                assert ours[f"i_{name}_ka"] == pytest.approx(abs(flow.ka), abs=1e-5), flow


@given(st.integers(0, 10**6))
def test_exact_readings_give_back_a_random_circuit(seed):
    engine = compiled(RandomCircuit(seed).script)
    result = cvxgsp.estimate(engine, exact_readings(engine), mu=0)
    assert worst_error(result, engine) < 1e-5
    assert_same_flows(result, engine)
    truth = circuits.voltages(engine).filter(like="va_")
    turns = (result.bus[truth.columns] - truth + 180) % 360 - 180
    assert turns.abs().max(axis=None) < 1e-3


@given(st.integers(0, 10**6))
def test_the_loads_own_meters_determine_a_random_circuit(seed):
    """With no reading of any flow or voltage but the source's."""
    engine = compiled(RandomCircuit(seed).script)
    drawn = circuits.conductors(engine, "load", "generator", "pvsystem", "storage")
    rows = []
    for (bus, node), mva in drawn.query("node < 4").groupby(["bus", "node"]).mva.sum().items():
        place = "bus", bus, None, PHASE[node]
        rows += [("p", *place, mva.real, 1e-6), ("q", *place, mva.imag, 1e-6)]
    grid = cvxgsp.Grid(engine)
    prior = cvxgsp.LoadForecast(grid, factors=(1, 1), deviation=1)
    result = cvxgsp.estimate(grid, pd.DataFrame(rows, columns=HEAD), prior=prior)
    assert worst_error(result, engine) < 1e-5


@pytest.mark.parametrize(
    "elements",
    [
        pytest.param(LINE + LOAD + "new line.o bus1=b bus2=d\nopen line.o 2", id="open far end"),
        pytest.param(
            LINE + LOAD + "new line.o bus1=b bus2=d\nnew load.d bus1=d kw=90\nopen line.o 1 2",
            id="one open phase",
        ),
        pytest.param(
            LINE + LOAD + "new line.breaker bus1=b bus2=s.4.5.6 switch=y\nnew line.r bus1=s bus2=b",
            id="an open breaker on nodes 4 to 6, in a loop",
        ),
        pytest.param(LINE + "new load.star bus1=b.1.2.3.4 kw=400 model=2", id="a loose star"),
        pytest.param(LINE + LOAD + "new load.zero bus1=b kw=0 kvar=0", id="a load of zero"),
        pytest.param(
            LINE + LOAD + "new capacitor.c bus1=b bus2=b.4.4.4 kvar=300\n"
            "new reactor.c bus1=b kvar=100 conn=delta",
            id="an unearthed capacitor, and a reactor of the same name",
        ),
        pytest.param(
            "new capacitor.k bus1=s bus2=m cuf=900\nnew line.l bus1=m bus2=b\n" + LOAD,
            id="a series capacitor",
        ),
        pytest.param(
            LINE + "new transformer.t buses=[low b] conns=[delta wye] kvs=[0.48 12.47] "
            "kvas=[500 500]\nnew generator.g bus1=low conn=delta kv=0.48 kw=300",
            id="a transformer whose first winding is the low one",
        ),
        pytest.param(
            LINE + "new transformer.t1 phases=1 windings=3 buses=[b.1 d.1.0 d.0.2] "
            "kvs=[7.2 0.12 0.12] kvas=[50 50 50] xhl=2 xht=2 xlt=1.4\n"
            "new transformer.t2 phases=1 buses=[b.2 d.2.3] kvs=[7.2 0.24] kvas=[25 25]\n"
            "new load.d bus1=d conn=delta kv=0.24 kw=20\nnew load.e phases=1 bus1=d.1 kv=0.12 kw=4",
            id="a high leg",
        ),
        pytest.param(
            "edit vsource.source phases=1 basekv=7.2\n"
            "new line.l phases=1 bus1=s.1 bus2=b.1\nnew load.x phases=1 bus1=b.1 kv=7.2 kw=300",
            id="a source of one phase",
        ),
        pytest.param(
            "edit vsource.source bus2=s.4.4.4\nnew reactor.e phases=1 bus1=s.4 r=3 x=0\n"
            "new line.l phases=4 bus1=s.1.2.3.4 bus2=b.1.2.3.4\n"
            "new load.x phases=1 bus1=b.1.4 kv=7.2 kw=300\nnew load.y bus1=b kw=90",
            id="a source with a neutral",
        ),
        pytest.param(
            LINE + LOAD + "new vsource.second bus1=far basekv=12.47 pu=1.01 angle=-0.2\n"
            "new line.m bus1=far bus2=b length=3 units=km",
            id="two sources",
        ),
        pytest.param(
            LINE + LOAD + "new load.own phases=1 bus1=s.2 kv=7.2 kw=200", id="a load at the source"
        ),
    ],
)
def test_unusual_circuits(elements):
    engine = compiled(SOURCE + elements + BASES)
    grid = cvxgsp.Grid(engine)
    truth = circuits.voltages(engine).filter(regex="^vm_[abc]_")
    truth = truth.where(truth > 0.3)
    exact = cvxgsp.estimate(grid, cvxgsp.simulate(grid, noise=False), mu=0)
    few = cvxgsp.simulate(grid, ["s"], noise=False, std_dev={"p": 1e-4, "v": 1e-4})
    rough = cvxgsp.estimate(grid, few, prior=cvxgsp.LoadForecast(grid, factors=1))
    for result, error in ((exact, 1e-5), (rough, 2e-3)):
        assert result.plausible
        ours = result.bus.loc[truth.index, truth.columns].to_numpy()
        assert ours == pytest.approx(truth.to_numpy(), abs=error, nan_ok=True)


@pytest.fixture(scope="module")
def village():
    engine = compiled(FEEDER)
    return engine, cvxgsp.estimate(engine, exact_readings(engine).query("element != 'tie'"), mu=0)


def test_loadings_are_shares_of_the_normal_ratings(village):
    engine, result = village
    elements = engine.ActiveCircuit.PDElements
    theirs = pd.Series(elements.AllPctNorm(False), [name.lower() for name in elements.AllNames])
    for label, loading in result.line.loading_percent.drop("tie").items():
        assert loading == pytest.approx(theirs[f"line.{label}"], abs=0.1)  # which reads one end
    assert result.trafo.loading_percent["rega"] == pytest.approx(theirs["transformer.rega"])
    # OpenDSS looks at the first winding alone, and misses a low side that is loaded unevenly.
    amps = circuits.conductors(engine, "transformer").query("bus == 'board' and node == 1").ka.abs()
    rated = 1.1 * 0.16 / (np.sqrt(3) * 0.416)
    assert result.trafo.loading_percent["kiosk"] == pytest.approx(100 * amps.item() / rated)


def test_a_missing_phase_appears_nowhere(village):
    _, result = village
    for name, label in (("bus", "farm"), ("line", "north"), ("trafo", "rega")):
        for column in getattr(result, name).filter(regex="^(?!i_n_).*_(b|c|ab|bc|ca|n)_"):
            assert np.isnan(getattr(result, name)[column][label])
            assert np.isnan(result.std_of(name, column)[label])
    everywhere = result.violations(vm_pu=(1.5, 1.6), loading_percent=1e-3)
    assert set(everywhere.query("element == 'farm'").column) == {"vm_a_pu"}
    assert set(everywhere.query("element == 'north'").column) == {"loading_a_percent"}
    assert set(everywhere.query("element == 'shops'").column) == {f"vm_{p}n_pu" for p in "abc"}
    assert set(everywhere.query("element == 'shed'").column) == {"vm_ab_pu", "vm_bc_pu", "vm_ca_pu"}
    assert set(cvxgsp.simulate(result._grid, ["camp"]).phase) == {"c"}


def test_a_bus_draws_what_flows_in_its_conductors(village):
    engine, result = village
    drawn = circuits.conductors(engine, "load", "pvsystem").groupby(["bus", "node"]).mva.sum()
    for (bus, node), mva in drawn.items():
        assert result.bus[f"p_{PHASE[node]}_mw"][bus] == pytest.approx(mva.real, abs=1e-6)


def test_without_a_solution_the_loads_draw_constant_powers():
    script = SOURCE + LINE + LOAD + "new load.d phases=1 bus1=b.1.2 conn=delta kw=200" + BASES
    ours = cvxgsp.simulate(compiled(script, solve=False), kinds="v", noise=False)
    theirs = cvxgsp.simulate(compiled(script), kinds="v", noise=False)
    assert ours.value.to_numpy() == pytest.approx(theirs.value, abs=1e-8)
