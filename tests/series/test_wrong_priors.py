import numpy as np
import pytest
from star_feeders import DAY, SUN, day_of, head_meters, history_of, star

import cvxgsp

pytestmark = pytest.mark.filterwarnings("ignore:.*(implausible|far from proportional)")
NET = star()
METERS = head_meters(NET)
HISTORY = history_of(NET)


def series(values, meters=METERS, prior=HISTORY, **more):
    return cvxgsp.estimate_series(NET, meters, values, prior=prior, tune="once", **more)


@pytest.fixture(scope="module")
def solar():
    return day_of(NET, METERS, hidden=-3 * SUN)[0]


@pytest.mark.parametrize("level", [0.6, 0.85])
def test_a_drift_of_all_the_loads_is_explained(level):
    assert series(day_of(NET, METERS, level)[0]).unexplained().empty


@pytest.mark.parametrize("prior", [HISTORY, cvxgsp.LoadForecast(NET)])
def test_theft_is_found_beside_a_drift(prior):
    found = series(day_of(NET, METERS, 0.7, hidden=0.5, at=5)[0], prior=prior).unexplained()
    assert found.buses.tolist() == [[4, 5, 6]]
    assert found.mean_mw[0] == pytest.approx(0.5, rel=0.15)
    assert found.mwh[0] == pytest.approx(24 * found.mean_mw[0])


@pytest.mark.parametrize("drop", [False, True])
def test_a_solar_plant_is_found_even_if_its_meter_was_dropped(solar, drop):
    result = series(solar, drop_bad_data=drop)
    found = result.unexplained()
    assert found.buses.tolist() == [[1, 2, 3]]
    assert found.mean_mw[0] == pytest.approx(-3 * SUN.mean(), rel=0.15)
    if drop:
        assert not result.status.plausible[result.status.dropped != ""].any()
        assert "only the prior contradicts" in result.status.doubt.iloc[6]


def test_one_snapshot_gives_both_explanations(solar):
    readings = METERS.assign(value=solar.iloc[6])
    prior = cvxgsp.LoadForecast(NET, factors=0.6, deviation=0.06)
    with pytest.warns(UserWarning, match="only the prior contradicts"):
        assert 1 in cvxgsp.find_bad_data(NET, readings, prior=prior).index
    errors = cvxgsp.find_model_errors(NET, readings, prior=prior)
    assert set(errors.element) == {1, 2, 3}
    assert set(errors.column) == {"p_mw"}
    assert errors.value.tolist() == pytest.approx([-3] * 3, rel=0.1)


def test_a_reading_that_another_contradicts_is_simply_bad():
    meters = METERS.iloc[[*METERS.index, 1, 1]].reset_index(drop=True)
    values = day_of(NET, meters)[0]
    values.iloc[3, 1] += 1
    status = series(values, meters, drop_bad_data=True).status.iloc[3]
    assert status.plausible
    assert status.dropped == "1"


def test_it_needs_a_prior_and_a_meter_on_a_feeder(solar):
    with pytest.raises(cvxgsp.InputError, match="with a prior"):
        series(solar[:2], prior=None).unexplained()
    with pytest.raises(cvxgsp.InputError, match="no part"):
        series(solar[[0]][:2], METERS[:1]).unexplained()


@pytest.mark.filterwarnings("ignore:.*direction of the flow")
@pytest.mark.parametrize("solar_mw", [0, 1.6])
def test_ammeters_share_a_factorisation_and_give_each_snapshots_own_estimate(solar_mw):
    net = star(2)
    net.sgen.loc[0, ["bus", "p_mw", "q_mvar", "scaling", "in_service"]] = 3, solar_mw, 0, 1, True
    net.sgen = net.sgen.astype({"bus": int, "in_service": bool})
    meters = head_meters(net, "i")
    values = day_of(star(2), meters, 0.4 + 0.3 * SUN, hidden=-solar_mw * SUN)[0]
    prior = cvxgsp.LoadForecast(net, deviation=0.1, factors={"load": (0.5, 0.1)})
    result = cvxgsp.estimate_series(net, meters, values, prior=prior)
    assert solar_mw or not any(result._solved[0].kept)
    for time in DAY:
        alone = cvxgsp.estimate(net, meters.assign(value=values.loc[time]), prior=prior)
        flows = result.table("line", "p_from_mw").loc[time]
        np.testing.assert_allclose(flows, alone.line.p_from_mw, atol=1e-3)
