"""Counters, whose readings are the energy so far, turned into the energy of each interval."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cvxgsp import assumptions
from cvxgsp._arrays import Array
from cvxgsp.errors import InputError, listing, warn
from cvxgsp.files.exports.quality import BAD
from cvxgsp.files.exports.stated import remedy
from cvxgsp.files.exports.table import Export, Readings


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
    evidence = ""
    for run in np.split(np.arange(len(value)), falls + 1):
        rises = np.diff(value[run])
        rises = rises[rises > 0]
        if not len(rises):
            continue
        # A steady load may rise a few times in a row by chance.
        level = assumptions.COUNTER_LEVEL * max(1, (5 / len(rises)) ** 2)
        if value[run[0]] > level * np.median(rises):
            return "sure"
        if len(rises) >= fewest_rises:
            is_uneven = len(np.unique(np.round(rises / rises.max(), 4))) > 2
            if is_uneven and np.ptp(hours[run]) >= fewest_hours:
                return "sure"
            evidence = "" if len(falls) else "doubtful"
    return evidence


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
    value, lengths, grade = readings.value.copy(), readings.hours.copy(), readings.grade.copy()
    is_kept = np.ones(len(readings), bool)
    events: dict[str, list[str]] = {}
    for number, run in readings.runs(is_counter):
        channel = export.channels[number]
        rows = run.start + np.flatnonzero(~np.isnan(readings.value[run]))
        times = hours[readings.stamp[rows]]
        energy, spans, notes = _rises(readings.value[rows], times, channel.factor)
        for event, positions in notes.items():
            labels = export.stamps.labels[readings.stamp[rows[positions]]]
            events.setdefault(event, []).extend(f"{channel.name} at {label}" for label in labels)
        value[rows], lengths[rows] = energy, spans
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
    readings = export.readings
    is_energy = export.of_channels("is_energy", bool)
    told = export.of_channels("is_counter", object)
    is_counter = told == True  # noqa: E712
    for number in np.flatnonzero(is_counter & ~is_energy):
        raise InputError(
            f"{export.path}: the column {export.channels[number].heading} is a counter, but its unit "
            f"is no energy; give one, as in {remedy(('unit', 'kWh'))}"
        )
    is_open = is_energy & (told == None)  # noqa: E711
    if not is_open.any():
        return is_counter
    falls, rises = _count_steps(readings, len(told))
    doubtful = np.zeros(len(told), bool)
    for number, run in readings.runs(is_open & _seldom_falls(falls, rises)):
        is_given = ~np.isnan(readings.value[run])
        evidence = counter_evidence(
            readings.value[run][is_given], hours[readings.stamp[run][is_given]]
        )
        is_counter[number] = evidence == "sure"
        doubtful[number] = evidence == "doubtful"
    # One export holds one kind of value. So among counters, what stands still or seldom falls is one.
    is_moving = is_open & (falls + rises > 0)
    could_be = is_open & (falls <= np.maximum(assumptions.COUNTER_RESET * rises, 1))
    if (is_counter & is_energy).sum() > (is_moving & ~could_be).sum():
        is_counter |= could_be
    for number in np.flatnonzero(doubtful & ~is_counter)[:1]:
        names = [export.channels[k].name for k in np.flatnonzero(doubtful & ~is_counter)]
        heading = export.channels[number].heading
        warn(
            f"{export.path}: the energy of {listing(names, 3)} only rises, but is read as that of "
            f"each interval; if it is a counter, pass {remedy(('counter', heading))}"
        )
    return is_counter


def _count_steps(readings: Readings, channels: int) -> tuple[Array, Array]:
    """How often each channel falls, and how often it rises."""
    is_given = ~np.isnan(readings.value)
    channel, value = readings.channel[is_given], readings.value[is_given]
    is_step = channel[1:] == channel[:-1]
    falls = np.bincount(channel[1:][is_step & (value[1:] < value[:-1])], minlength=channels)
    rises = np.bincount(channel[1:][is_step & (value[1:] > value[:-1])], minlength=channels)
    return falls, rises


def _rises(value: Array, times: Array, factor: float) -> tuple[Array, Array, dict[str, list[int]]]:
    """The energy and the hours from each reading to the next, and where the counter broke off."""
    energy = np.append(np.diff(value), np.nan)[: len(value)]
    hours = np.append(np.diff(times), np.nan)[: len(value)]
    energy[hours == 0] = np.nan
    hours[hours == 0] = np.nan
    falls = np.flatnonzero(energy < 0)
    notes: dict[str, list[int]] = {"rolls over": [], "is reset": [], "jumps": []}
    if len(falls) > max(assumptions.COUNTER_RESET * np.sum(energy > 0), 2):
        return energy, hours, notes  # a counter of the net energy runs backwards during export
    is_broken = energy < 0
    for fall in falls:
        # A reading that drops out, or leaps up, is followed by a step that takes most of it back.
        half = -energy[fall] / 2
        back = fall + 1 + np.flatnonzero(value[fall + 1 :] >= value[fall])[:1]
        is_broken[back - 1] |= (energy[back - 1] > half) & (half > np.nanmedian(energy))
        if fall and energy[fall - 1] > half and value[fall + 1] >= value[fall - 1]:
            is_broken[fall - 1] = True
        if len(back) and is_broken[back[0] - 1]:
            is_broken[fall : back[0]] = True
    power = np.where(is_broken, np.nan, energy / hours)
    drawn = power[power > 0]
    highest = np.quantile(drawn, 0.99, method="lower") if len(drawn) > 2 else np.inf
    is_broken |= power > assumptions.WILD_VALUE * highest
    for k in np.flatnonzero(is_broken):
        wrapped = energy[k] + _capacity(value[k], factor)
        if (
            energy[k] < 0
            and not is_broken[k + 1]
            and not is_broken[k - 1]
            and 0 <= wrapped <= 2 * drawn.max(initial=0) * hours[k]
        ):
            notes["rolls over"].append(k + 1)
            energy[k] = wrapped
        else:
            if energy[k] != 0:
                notes["is reset" if energy[k] < 0 else "jumps"].append(k + 1)
            energy[k] = np.nan
    return energy, hours, notes


def _capacity(last: float, factor: float) -> float:
    """Where a register that shows `last` starts again from zero: at the next power of ten."""
    return factor * 10 ** np.floor(np.log10(max(last / factor, 1)) + 1)


def _tell(export: Export, is_counter: Array, events: dict[str, list[str]]) -> None:
    counters = [export.channels[number] for number in np.flatnonzero(is_counter)]
    warn(
        f"{export.path}: {listing([channel.name for channel in counters], 3)} is read as a cumulative "
        "counter, so each power is the rise until the next reading; if its values are the energy "
        f"of each interval, pass {remedy(('energy', counters[0].heading))}"
    )
    outcomes = {
        "rolls over": "That roll-over is allowed for",
        "is reset": "The interval before such a reset counts as missing",
        "jumps": "The interval before such a jump counts as missing",
    }
    for event, places in events.items():
        if places:
            warn(f"{export.path}: the counter {event} for {listing(places, 5)}. {outcomes[event]}")
