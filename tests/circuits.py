"""OpenDSS circuits for the tests, and what OpenDSS itself finds on them."""

from pathlib import Path

import numpy as np
import pandas as pd
from dss import dss

FEEDER = Path(__file__).parents[1] / "examples/data/village.dss"
PHASE = {1: "a", 2: "b", 3: "c", 4: "n"}
HEAD = ["measurement_type", "element_type", "element", "side", "phase", "value", "std_dev"]


def compiled(script, solve=True):
    """An engine of its own, solved to many digits."""
    engine = dss.NewContext()
    engine.Text.Commands(script.read_text() if isinstance(script, Path) else script)
    return solved(engine) if solve else engine


def solved(engine, *commands):
    """Rounding keeps OpenDSS from the finest tolerance where a winding floats."""
    engine.Text.Commands([*commands, "set maxiterations=300"])
    for tolerance in (1e-11, 1e-9, 1e-7):
        engine.Text.Commands([f"set tolerance={tolerance}", "solve"])
        if engine.ActiveCircuit.Solution.Converged:
            return engine
    raise AssertionError("OpenDSS finds no power flow")


def phasors(engine):
    """In p.u., by bus and node."""
    circuit = engine.ActiveCircuit
    rows = {}
    for name in circuit.AllBusNames:
        circuit.SetActiveBus(name)
        bus = circuit.ActiveBus
        rows[name] = dict(zip(bus.Nodes, bus.puVoltages.view(complex), strict=True))
    return (
        pd.DataFrame.from_dict(rows, "index")
        .reindex(index=list(rows), columns=[1, 2, 3, 4])
        .astype(complex)
    )


def voltages(engine):
    """Like an estimate's bus table."""
    by_node = phasors(engine)
    table = {f"vm_{PHASE[node]}_pu": by_node[node].abs() for node in by_node}
    for node in (1, 2, 3):
        table[f"va_{PHASE[node]}_degree"] = np.angle(by_node[node], deg=True)
        table[f"vm_{PHASE[node]}n_pu"] = (by_node[node] - by_node[4].fillna(0)).abs()
        following = node % 3 + 1
        between = (by_node[node] - by_node[following]).abs() / np.sqrt(3)
        table[f"vm_{PHASE[node]}{PHASE[following]}_pu"] = between
    return pd.DataFrame(table).dropna(axis=1, how="all")


def conductors(engine, *kinds):
    """A row for each element, bus and node but earth, with the MVA and the kA that enter there."""
    circuit = engine.ActiveCircuit
    element = circuit.ActiveCktElement
    rows = []
    for name in circuit.AllElementNames:
        kind, label = name.lower().split(".", 1)
        circuit.SetActiveElement(name)
        if kind in kinds and element.Enabled:
            buses = [bus.split(".")[0] for bus in element.BusNames]
            buses = np.repeat(buses, element.NumConductors)
            flows = element.Powers.view(complex) / 1000, element.Currents.view(complex) / 1000
            rows += [
                (kind, label, *row) for row in zip(buses, element.NodeOrder, *flows, strict=True)
            ]
    keys = ["kind", "element", "bus", "node"]
    table = pd.DataFrame(rows, columns=[*keys, "mva", "ka"])
    return table[table.node > 0].groupby(keys, as_index=False).sum()


def exact_readings(engine, std_dev=1e-6):
    """Every phase's voltage and every flow, as OpenDSS gives them and under its names."""
    rows = [
        ("v", "bus", bus, None, f"{PHASE[node]}g", abs(phasor), std_dev)
        for (bus, node), phasor in phasors(engine).stack().items()
        if node < 4 and abs(phasor) > 0.3
    ]
    for flow in conductors(engine, "line", "transformer", "reactor").query("node < 4").itertuples():
        place = flow.kind, flow.element, flow.bus, PHASE[flow.node]
        rows += [("p", *place, flow.mva.real, std_dev), ("q", *place, flow.mva.imag, std_dev)]
    return pd.DataFrame(rows, columns=HEAD)


def worst_error(result, engine):
    """Of the voltages' sizes. Both must lack the same phases."""
    truth = voltages(engine).filter(regex="^vm_")
    truth = truth[truth.columns.intersection(result.bus.columns)]
    ours = result.bus.loc[truth.index, truth.columns]
    assert ours.isna().equals(truth.isna())
    return (ours - truth).abs().max(axis=None)


def with_other_loads(engine, rng, low=0.3, high=0.9):
    """Each load draws a share of its rating that no prior has seen."""
    loads = engine.ActiveCircuit.Loads
    edits = []
    for load in loads:
        share = rng.uniform(low, high)
        edits.append(f"edit load.{load.Name} kw={share * load.kW} kvar={share * load.kvar}")
    return solved(engine, *edits)


class RandomCircuit:
    """A radial feeder with laterals, and services of every kind. `script` is its text."""

    SERVICES = ("wye", "four_wire", "floating", "centre_tap", "open_delta", "three_winding")

    def __init__(self, seed, size=6):
        self.rng = rng = np.random.default_rng(seed)
        self._count = 0
        self._lines = [
            "clear",
            f"new circuit.random basekv=12.47 pu={rng.uniform(0.99, 1.04)} bus1=0 "
            f"angle={rng.choice([0, 30, 170])} mvasc3={rng.choice([80, 1e5])} mvasc1=70",
        ]
        phases_at = {"0": [1, 2, 3]}
        for number in range(1, size + 1):
            parent = rng.choice(list(phases_at))
            phases = phases_at[parent]
            if number > 2 and rng.random() < 0.5:
                phases = list(rng.permutation(phases)[: rng.integers(1, 3)])
            bus = str(number)
            phases_at[bus] = phases
            self._connect(parent, bus, phases)
            self._draw(bus, phases, 7.2, 150, neutral=0)
            if rng.random() < 0.6:
                self._service(bus, phases)
        self._lines += ["set voltagebases=[12.47 4.16 0.48 0.416 0.208]", "calcvoltagebases"]
        self.script = "\n".join(self._lines)

    def _new(self, kind, text):
        self._count += 1
        self._lines.append(f"new {kind}.{kind[0]}{self._count} {text}")

    def _line(self, near, far, nodes, ohms):
        """Untransposed, with any number of conductors."""
        count = len(nodes)
        mutual = self.rng.uniform(0.2, 0.45, (count, count))
        coupling = np.tril(mutual, -1) + np.diag(self.rng.uniform(0.9, 1.1, count))

        def lower(matrix):
            return " | ".join(" ".join(map(str, row[: k + 1])) for k, row in enumerate(matrix))

        capacitance = np.diag(np.full(count, 9.0)) - 4 * np.tril(mutual, -1)
        self._new(
            "line",
            f"phases={count} bus1={_at(near, nodes)} bus2={_at(far, nodes)} length=1 units=km "
            f"rmatrix=[{lower(0.6 * ohms * coupling)}] xmatrix=[{lower(ohms * coupling)}] "
            f"cmatrix=[{lower(capacitance)}] normamps={self.rng.integers(100, 300)}",
        )

    def _connect(self, near, far, phases):
        ends = f"phases={len(phases)} bus1={_at(near, phases)} bus2={_at(far, phases)}"
        way = self.rng.choice(["line", "line", "line", "switch", "reactor", "regulator"])
        if way == "line":
            self._line(near, far, phases, self.rng.uniform(0.2, 1.0))
        elif way == "switch":
            ohms = self.rng.choice([1, 1e-3, 1e-6])
            self._new("line", f"{ends} switch=y r1={ohms} r0={ohms} x1=0 x0=0 c1=0 c0=0")
        elif way == "reactor":
            self._new("reactor", f"{ends} r=0.02 x=0.5")
        for phase in phases if way == "regulator" else ():
            tap = 1 + 0.00625 * self.rng.integers(-4, 6)
            self._new(
                "transformer",
                f"phases=1 buses=[{near}.{phase} {far}.{phase}] kvs=[7.2 7.2] kvas=[2000 2000] "
                f"xhl=0.01 %loadloss=0.001 taps=[1 {tap}]",
            )
        if self.rng.random() < 0.2:
            self._new("capacitor", f"phases=1 bus1={far}.{phases[0]} kv=7.2 kvar=50")

    def _draw(self, bus, phases, kv, kw, neutral):
        """Some elements. Wyes return through the node `neutral`. If it is None, all are deltas."""
        rng = self.rng
        for _ in range(rng.integers(1, 4)):
            is_delta = neutral is None or (len(phases) > 1 and rng.random() < 0.35)
            if len(phases) == 3 and rng.random() < 0.4:
                nodes = phases if is_delta else [*phases, neutral]
                where = f"phases=3 bus1={_at(bus, nodes)} kv={kv * 3**0.5}"
            else:
                nodes = rng.permutation(phases)[:2] if is_delta else [rng.choice(phases), neutral]
                where = f"phases=1 bus1={_at(bus, nodes)} kv={kv * 3**0.5 if is_delta else kv}"
            where += f" conn={'delta' if is_delta else 'wye'}"
            size = kw * rng.uniform(0.2, 1)
            kind = rng.choice(["load"] * 7 + ["generator", "pvsystem", "storage"])
            rating = {
                "load": f"kw={size} pf={rng.uniform(0.85, 1)} model={rng.choice([1, 1, 2, 5])}",
                "generator": f"kw={size / 2} pf=0.95",
                "pvsystem": f"pmpp={size / 2} kva={size} irradiance=0.7",
                "storage": f"kwrated={size} kwhrated=999 state=discharging %discharge=40",
            }
            self._new(kind, f"{where} {rating[kind]}")

    def _service(self, bus, phases):
        rng = self.rng
        low, end = f"{bus}lv", f"{bus}end"
        kinds = {3: self.SERVICES, 2: ("centre_tap", "open_delta"), 1: ("centre_tap",)}
        kind = rng.choice(kinds[len(phases)])
        primary = f"buses=[{_at(bus, phases)}"
        sizes = "kvas=[150 150] xhl=3 %loadloss=1 %imag=0.4 %noloadloss=0.2"
        if kind == "centre_tap":
            feed = phases[:2] if len(phases) > 1 and rng.random() < 0.3 else [phases[0], 0]
            self._new(
                "transformer",
                f"phases=1 windings=3 buses=[{_at(bus, feed)} {low}.1.0 {low}.0.2] "
                f"kvs=[{12.47 if feed[1] else 7.2} 0.12 0.12] kvas=[50 50 50] "
                "xhl=2 xht=2 xlt=1.4 %rs=[0.6 1.2 1.2]",
            )
            self._line(low, end, [1, 2], 0.006)
            self._draw(end, [1, 2], 0.12, 5, neutral=0)
        elif kind == "open_delta":
            for phase, nodes in zip(sorted(phases), ("1.2", "2.3"), strict=False):
                ends = f"buses=[{bus}.{phase} {low}.{nodes}]"
                self._new("transformer", f"phases=1 {ends} kvs=[7.2 0.48] {sizes}")
            self._draw(low, [1, 2, 3], 0.277, 15, neutral=None)
        elif kind == "three_winding":
            self._new(
                "transformer",
                f"windings=3 {primary} {end} {low}] conns=[wye wye delta] kvs=[12.47 4.16 0.48] "
                "kvas=[500 500 200] xhl=4 xht=6 xlt=3",
            )
            self._draw(end, [1, 2, 3], 2.4, 40, neutral=0)
            self._draw(low, [1, 2, 3], 0.277, 15, neutral=None)
        else:
            neutral = {"wye": 0, "four_wire": 4, "floating": None}[kind]
            nodes = [1, 2, 3, 4] if neutral else [1, 2, 3]
            high = "delta" if neutral is not None and rng.random() < 0.7 else "wye"
            conns = f"conns=[{high} {'delta' if neutral is None else 'wye'}]"
            ends = f"{primary} {_at(low, nodes)}]"
            self._new("transformer", f"{ends} {conns} kvs=[12.47 0.416] {sizes}")
            self._line(low, end, nodes, 0.03)
            self._draw(end, [1, 2, 3], 0.24, 12, neutral)
            if neutral:
                self._new("reactor", f"phases=1 bus1={low}.4 r={rng.choice([0.01, 5])} x=0")
                self._new("reactor", f"phases=1 bus1={end}.4 r=20 x=0")
                if rng.random() < 0.3:
                    self._draw(end, [1, 2, 3], 0.24, 2, neutral=0)


def _at(bus, nodes):
    return ".".join(map(str, [bus, *nodes]))
