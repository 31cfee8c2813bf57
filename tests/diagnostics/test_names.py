import numpy as np
import pandas as pd
import pytest
from support import case

import cvxgsp
from cvxgsp.grid.names import named_rows


@pytest.mark.parametrize(
    ("name", "text"),
    [
        (None, "7"),
        (np.nan, "7"),
        (" ", "7"),
        ("Row 7", "7"),
        (7.0, "7"),
        (8, '7 (named "8")'),
        ("T1\nP", "7 (T1 P)"),
    ],
)
def test_a_name_is_given_only_if_it_adds_to_the_label(name, text):
    assert named_rows(pd.DataFrame({"name": [name]}, [7]), [0]) == text


def test_repeated_labels_keep_their_own_names_and_the_rest_are_counted():
    table = pd.DataFrame({"name": ["a", "b", "c"]}, [0, 0, 1])
    assert named_rows(table, [1, 0, 2], most=2) == "0 (b), 0 (a) and 1 more"
    assert named_rows(table.drop(columns="name"), [2]) == "1"


def test_a_doubt_names_the_meter_and_its_bus():
    net = case("cigre")
    readings = cvxgsp.simulate(net, noise=False)
    row = readings.query("measurement_type == 'v' and element == 5").index[0]
    readings.loc[row, "value"] += 0.04
    with pytest.warns(UserWarning, match=rf"in row {row} \(at bus 5\)"):
        cvxgsp.estimate(net, readings, mu=0)
    net.bus.loc[5, "name"] = "Mill"
    readings.loc[row, "name"] = "Mill V"
    with pytest.warns(UserWarning, match=rf"in row {row} \(Mill V\), at bus 5 \(Mill\)"):
        result = cvxgsp.estimate(net, readings, mu=0)
    assert "(Mill V)" in str(result)


def test_readings_that_are_left_out_are_named():
    net = case("cigre")
    readings = cvxgsp.simulate(net, noise=False)
    readings.loc[900] = readings.query("measurement_type == 'v'").iloc[0]
    readings.loc[900, ["name", "element_type", "element"]] = "Shop V", "load", 0
    with pytest.warns(UserWarning, match=r"rows 900 \(Shop V\)"):
        cvxgsp.estimate(net, readings, mu=0)
    with pytest.warns(UserWarning, match=r"at some times \(rows 900 \(Shop V\)"):
        cvxgsp.estimate_series(net, readings, [readings.value] * 2, mu=0)
