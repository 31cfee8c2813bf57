import numpy as np
import pandapower as pp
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
    pp.create_sgen(net, 3, solar_mw)
    meters = head_meters(net, "i")
    values, truth = day_of(star(2), meters, 0.4 + 0.3 * SUN, hidden=-solar_mw * SUN)
    prior = cvxgsp.LoadForecast(net, deviation=0.1, factors={"load": (0.5, 0.1)})
    result = cvxgsp.estimate_series(net, meters, values, prior=prior)
    assert solar_mw or not any(result._solved[0].kept)
    for time, caution in zip(DAY, result._solved[0].caution, strict=True):
        alone = cvxgsp.estimate(net, meters.assign(value=values.loc[time]), prior=prior)
        flows = result.table("line", "p_from_mw").loc[time]
        assert bool(caution) == bool(solar_mw)
        assert caution or flows[0] * truth.p_from_mw[time, 0] > 0
        if "direction" not in str(alone):  # or else two answers fit equally well
            np.testing.assert_allclose(flows, alone.line.p_from_mw, atol=1e-3)


def test_a_dropped_reading_that_may_be_right_leaves_its_line_at_risk():
    values = day_of(NET, METERS, hidden=np.where(DAY.hour == 12, -5.0, 0.0))[0]
    result = series(values, drop_bad_data=True)
    assert result.status.dropped.iloc[6]
    with pytest.warns(UserWarning, match="no asset is called safe|verdicts may miss"):
        table = result.assets(constraints=cvxgsp.within_ratings(NET, 1.2))
    assert "safe" not in set(table.verdict)
    assert table.query("element_type == 'line' and element == 0").verdict.item() == "at risk"
    assert result.unexplained().mean_mw.abs().sum() < 0.5


def test_gaps_do_not_dilute_a_theft():
    values = day_of(NET, METERS, hidden=0.5)[0]
    values.iloc[::2, 1] = np.nan
    found = series(values).unexplained()
    assert found.buses.tolist() == [[1, 2, 3]]
    assert found.mean_mw[0] == pytest.approx(0.5, rel=0.15)


def test_clean_parts_are_not_blamed_unsaid_for_the_others():
    values = day_of(NET, METERS)[0]
    values[[1, 3]] += 0.5
    assert sorted(series(values).unexplained().buses) == [[1, 2, 3], [4, 5, 6]]
    values[5] += 0.5
    with pytest.warns(UserWarning, match="most other parts depart"):
        series(values).unexplained()
