"""Counters, whose readings are the energy so far, turned into the energy of each interval."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cvxgsp import assumptions
from cvxgsp._arrays import Array
from cvxgsp.errors import InputError, listing, warn
from cvxgsp.files.exports.channels import Channel
from cvxgsp.files.exports.quality import BAD
from cvxgsp.files.exports.stated import remedy
from cvxgsp.files.exports.table import Export, Readings

_BY_CHANCE = 5  # a steady load may rise about so often in a row
_OUTCOMES = {
    "rolls over": "That roll-over is allowed for",
    "is reset": "The interval before such a reset counts as missing",
    "jumps": "The interval before such a jump counts as missing",
    "changes its multiplier": "The interval before such a change counts as missing",
}


def counter_evidence(value: Array, hours: Array) -> str:
    """ "sure" if energies must be a counter's, "doubtful" if they may be, or else "".

    A counter seldom falls. It also stands far above its own steps, or it rises unevenly for longer
    than a load or the sun ever does.

    Args:
        value: In the order of time, without missing ones. `hours` has their times.
    """
    steps = np.diff(value)
    falls = np.flatnonzero(steps < 0)
    rises = steps[steps > 0]
    if not _seldom_falls(len(falls), len(rises)):
        return ""
    fewest_rises, fewest_hours = assumptions.COUNTER_RUN
    for run in np.split(np.arange(len(value)), falls + 1):
        rises = np.diff(value[run])
        rises = rises[rises > 0]
        if not len(rises):
            continue
        level = assumptions.COUNTER_LEVEL * max(1, (_BY_CHANCE / len(rises)) ** 2)
        if value[run[0]] > level * np.median(rises):
            return "sure" if len(value) > _BY_CHANCE else "doubtful"
        is_uneven = len(np.unique(np.round(rises / rises.max(), 4))) > 2
        if is_uneven and len(rises) >= fewest_rises and np.ptp(hours[run]) >= fewest_hours:
            return "sure"
    return "doubtful" if not len(falls) and len(rises) >= _BY_CHANCE else ""


def warn_of_rising_powers(export: Export, hours: Array) -> None:
    """A counter in a file without units would pass for powers, if its meter is listed in kW."""
    kinds = export.meters.measurement_type.astype(str).str.casefold().to_numpy()
    is_power = np.isin(kinds[export.of_channels("meter")], ("p", "q"))
    is_power &= ~export.of_channels("is_energy", bool)
    if not is_power.any():
        return
    evidence = _evidence(
        export.readings, hours, is_power, *_count_steps(export.readings, len(is_power))
    )
    names = [export.channels[number].name for number in np.flatnonzero(evidence == "sure")]
    if names:
        warn(
            f"{export.path}: the power of {listing(names, 3)} only rises, as a counter does, but "
            f"is read as it stands; if it is a counter, give its unit, as in "
            + remedy(("unit", "kWh"))
        )


def differenced(export: Export, hours: Array) -> tuple[Export, Array]:
    """The export with the counters' energies, and for each channel whether it is a counter.

    A counter's reading then stands for the interval until its next one.

    Args:
        export: Its readings are sorted by channel and time, and have a column of `hours`.
        hours: The time of each stamp.
    """
    is_counter = _find_counters(export, hours)
    if not is_counter.any():
        return export, is_counter
    readings = export.readings
    assert readings.hours is not None
    value = readings.value.copy()
    lengths = readings.hours.copy()
    grade = readings.grade.copy()
    is_kept = np.ones(len(readings), bool)
    events: dict[str, list[str]] = {}
    for number, run in readings.runs(is_counter):
        channel = export.channels[number]
        rows = run.start + np.flatnonzero(~np.isnan(readings.value[run]))
        times = hours[readings.stamp[rows]]
        energy, spans, breaks = _rises(readings.value[rows], times, channel)
        if export.multipliers is not None:
            changes = np.flatnonzero(np.diff(export.multipliers[readings.row[rows]]))
            energy[changes] = np.nan
            breaks["changes its multiplier"] = (changes + 1).tolist()
        for event, positions in breaks.items():
            labels = export.stamps.labels[readings.stamp[rows[positions]]]
            events.setdefault(event, []).extend(f"{channel.name} at {label}" for label in labels)
        value[rows] = energy
        lengths[rows] = spans
        grade[rows[np.isnan(energy)]] = BAD
        is_kept[rows[-1:]] = False
    _tell(export, is_counter, events)
    readings = replace(readings, value=value, hours=lengths, grade=grade).take(is_kept)
    if not len(readings):
        raise InputError(f"{export.path} has only one reading of each counter; a power needs two")
    return replace(export, readings=readings), is_counter


def _seldom_falls(falls: Array | int, rises: Array | int) -> Array:
    return np.asarray((rises > 0) & (falls <= assumptions.COUNTER_RESET * rises))


def _find_counters(export: Export, hours: Array) -> Array:
    """For each channel: as its heading or the user says, or else as its values show."""
    readings = export.readings
    is_counter = np.array([channel.is_counter is True for channel in export.channels])
    is_open = np.array([c.is_energy and c.is_counter is None for c in export.channels])
    if not is_open.any():
        return is_counter
    falls, rises = _count_steps(readings, len(is_open))
    evidence = _evidence(readings, hours, is_open, falls, rises)
    is_counter |= evidence == "sure"
    # A register that stands still is a counter if others of its meter or in its column are.
    could_be = is_open & ((falls == 0) | _seldom_falls(falls, rises))
    is_too_large = _are_too_large(export)
    for group in (export.of_channels("meter"), export.of_channels("heading")):
        is_mixed = np.isin(group, group[is_open & ~could_be])
        is_counter |= could_be & np.isin(group, group[is_counter]) & ~is_mixed
    is_counter |= could_be & is_too_large & is_counter.any()
    is_doubtful = (evidence == "doubtful") | (could_be & (is_too_large | is_counter.any()))
    doubtful = [export.channels[k] for k in np.flatnonzero(is_open & is_doubtful & ~is_counter)]
    if doubtful:
        warn(
            f"{export.path}: the energy of {listing([channel.name for channel in doubtful], 3)} "
            "never falls, but is read as that of each interval; if it is a counter, pass "
            + remedy(("counter", doubtful[0].heading))
        )
    return is_counter


def _evidence(readings: Readings, hours: Array, chosen: Array, falls: Array, rises: Array) -> Array:
    """The `counter_evidence` of each chosen channel, and "" for the others."""
    evidence = np.full(len(chosen), "", object)
    for number, run in readings.runs(chosen & _seldom_falls(falls, rises)):
        rows = run.start + np.flatnonzero(~np.isnan(readings.value[run]))
        evidence[number] = counter_evidence(readings.value[rows], hours[readings.stamp[rows]])
    return evidence


def _are_too_large(export: Export) -> Array:
    """Which channels begin with a value that no meter could read as finely as its std_dev says."""
    std_dev = export.meters.reindex(columns=["std_dev"]).std_dev.to_numpy(float, na_value=np.nan)
    readings = export.readings
    firsts = np.searchsorted(readings.channel, np.arange(len(export.channels), dtype=np.int32))
    first_values = readings.value[np.minimum(firsts, len(readings) - 1)]
    return assumptions.FINEST_METER * first_values > std_dev[export.of_channels("meter")]


def _count_steps(readings: Readings, channels: int) -> tuple[Array, Array]:
    """How often each channel falls, and how often it rises."""
    is_missing = np.isnan(readings.value)
    given = readings.take(~is_missing) if is_missing.any() else readings
    later = given.channel[1:]
    is_step = later == given.channel[:-1]
    bounds = np.searchsorted(later, np.arange(channels + 1, dtype=later.dtype))
    falls = np.flatnonzero(is_step & (given.value[1:] < given.value[:-1]))
    rises = np.flatnonzero(is_step & (given.value[1:] > given.value[:-1]))
    return np.diff(np.searchsorted(falls, bounds)), np.diff(np.searchsorted(rises, bounds))


def _rises(
    value: Array, times: Array, channel: Channel
) -> tuple[Array, Array, dict[str, list[int]]]:
    """The energy and the hours from each reading to the next, and the readings after each break."""
    energy = np.diff(value, append=np.nan)
    hours = np.diff(times, append=np.nan)
    energy[hours == 0] = np.nan
    hours[hours == 0] = np.nan
    breaks: dict[str, list[int]] = {event: [] for event in _OUTCOMES}
    if np.sum(energy < 0) > max(assumptions.COUNTER_RESET * np.sum(energy > 0), 2):
        return energy, hours, breaks  # a register of the net energy runs backwards during export
    is_broken = _around_falls(value, _without_exports(energy) if channel.is_net else energy)
    power = np.where(is_broken, np.nan, energy / hours)
    drawn = power[power > 0]
    if len(drawn) > 2:
        is_broken |= power > assumptions.WILD_VALUE * np.quantile(drawn, 0.99, method="lower")
    for k in np.flatnonzero(is_broken).tolist():
        wrapped = energy[k] + _capacity(value[k], channel.factor)
        is_lone_fall = energy[k] < 0 and not is_broken[k - 1] and not is_broken[k + 1]
        if is_lone_fall and 0 <= wrapped <= 2 * drawn.max(initial=0) * hours[k]:
            breaks["rolls over"].append(k + 1)
            energy[k] = wrapped
            continue
        if energy[k] != 0:
            breaks["is reset" if energy[k] < 0 else "jumps"].append(k + 1)
        energy[k] = np.nan
    return energy, hours, breaks


def _without_exports(energy: Array) -> Array:
    """The steps of a net register, with zero for each fall that is too small for a reset."""
    rises = energy[energy > 0]
    if not len(rises):
        return energy
    largest_fall = assumptions.WILD_VALUE * np.median(rises)
    return np.where((energy < 0) & (-energy <= largest_fall), 0.0, energy)


def _around_falls(value: Array, energy: Array) -> Array:
    """Which steps fall, or belong to readings that dropped out or leapt up for a while."""
    is_broken = energy < 0
    usual = np.median(energy[energy >= 0]) if (energy >= 0).any() else 0.0
    for fall in np.flatnonzero(is_broken):
        half = -energy[fall] / 2
        if fall and energy[fall - 1] > half and value[fall + 1] >= value[fall - 1]:
            is_broken[fall - 1] = True
            continue
        recovered = fall + 1 + np.flatnonzero(value[fall + 1 :] >= value[fall])
        if len(recovered) and energy[recovered[0] - 1] > half > usual:
            is_broken[fall : recovered[0]] = True
    return is_broken


def _capacity(last: float, factor: float) -> float:
    """Where a register that shows `last` starts again from zero: at the next power of ten."""
    return factor * 10 ** np.floor(np.log10(max(last / factor, 1)) + 1)


def _tell(export: Export, is_counter: Array, events: dict[str, list[str]]) -> None:
    counters = [export.channels[number] for number in np.flatnonzero(is_counter)]
    warn(
        f"{export.path}: {listing([channel.name for channel in counters], 3)} is read as a "
        "cumulative counter, so each power is the rise until the next reading; if its values are "
        f"the energy of each interval, pass {remedy(('energy', counters[0].heading))}"
    )
    for event, places in events.items():
        if places:
            warn(f"{export.path}: the counter {event} for {listing(places, 5)}. {_OUTCOMES[event]}")
