import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from support import assert_same_voltages, case, full_readings, grid

import cvxgsp
from cvxgsp.cli import main


def in_units(readings, units):
    kv = case("cigre").bus.vn_kv.reindex(readings.element).to_numpy()
    sizes = {"kW": 1e3, "kvar": 1e3, "kVAr": 1e3, "W": 1e6, "A": 1e3, "kA": 1, "rad": np.pi / 180}
    sizes |= {"kV": kv, "V": 1e3 * kv, "V L-N": 1e3 * kv / 3**0.5, "p.u.": 1, "": 1, "°": 1}
    unit = readings.measurement_type.map(dict(zip(["p", "q", "i", "v", "va"], units, strict=True)))
    size = np.select([unit == name for name in sizes], list(sizes.values()))
    return readings.assign(value=readings.value * size, std_dev=readings.std_dev * size, Unit=unit)


@pytest.mark.parametrize(
    "units",
    [
        ("kW", "kvar", "A", "kV", "rad"),
        ("W", "kVAr", "kA", "V", "°"),
        ("p.u.", "", "", "V L-N", ""),
    ],
)
def test_any_unit_gives_the_same_estimate(units):
    readings = cvxgsp.simulate(grid("cigre"), kinds=["p", "q", "i", "v", "va"])
    expected, found = (
        cvxgsp.estimate(grid("cigre"), r, mu=0) for r in (readings, in_units(readings, units))
    )
    assert_same_voltages(found.bus, expected.bus)
    assert found.fit == pytest.approx(expected.fit, rel=1e-5)


def test_what_is_written_reads_back_the_same(tmp_path):
    readings = in_units(
        full_readings(case("cigre"), currents=True), ("kW", "kvar", "A", "kV", "rad")
    )
    readings.to_csv(source := tmp_path / "first.csv", index=False)
    pp.to_json(case("cigre"), str(tmp_path / "net.json"))
    for out in (tmp_path / "one", tmp_path / "two"):
        assert main(["estimate", str(tmp_path / "net.json"), str(source), "--out", str(out)]) == 0
        bus, source = pd.read_csv(out / "bus.csv", index_col=0), out / "measurements.csv"
        assert_same_voltages(bus, case("cigre").res_bus, vm=1e-4, va=1e-2)
        assert bus.columns[-3:].tolist() == ["name", "p_mw_std", "q_mvar_std"]
        assert bus.name[3] == "Bus 3"
    written = pd.read_csv(source)
    np.testing.assert_allclose(written.fitted, readings.value, rtol=1e-2, atol=1)
    assert written.element_name[0] == "Bus 0"


def test_an_unfit_unit_is_refused_and_a_column_of_other_things_ignored():
    readings = cvxgsp.simulate(grid("cigre"))
    with pytest.raises(cvxgsp.InputError, match="row 0, column unit: 'kW' is not a unit of this"):
        cvxgsp.estimate(grid("cigre"), readings.assign(unit="kW"))
    with pytest.warns(UserWarning, match="holds no unit"):
        assert cvxgsp.estimate(grid("cigre"), readings.assign(unit="Block 2")).plausible


def test_volts_to_neutral_that_are_not_called_so_get_a_hint():
    readings = in_units(cvxgsp.simulate(grid("cigre")), ("", "", "", "V L-N", ""))
    with pytest.warns(UserWarning, match="give their unit as V L-N"):
        cvxgsp.estimate(grid("cigre"), readings.replace({"Unit": {"V L-N": "V"}}), solver="direct")
