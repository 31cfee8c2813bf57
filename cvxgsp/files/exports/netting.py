"""Several channels of one meter, such as its import and its export, made into one power."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import numpy as np

from cvxgsp import assumptions
from cvxgsp._arrays import Array
from cvxgsp.errors import listing, warn
from cvxgsp.files.exports.channels import Channel
from cvxgsp.files.exports.quality import BAD
from cvxgsp.files.exports.table import Export, Readings

# pandapower counts the power of these as positive where they feed in.
_GENERATORS = ("sgen", "gen", "asymmetric_sgen")


def netted(export: Export, moment: Array, is_counter: Array) -> Readings:
    """One reading for each meter and moment, in pandapower's sign.

    Args:
        export: Its readings are mean powers, sorted by channel, and each has its `hours`.
        moment: For each stamp, a number that rises with its time.
    """
    readings = export.readings
    by_meter: dict[int, list[int]] = defaultdict(list)
    for number, channel in enumerate(export.channels):
        by_meter[channel.meter].append(number)
    to_net = {
        meter: numbers
        for meter, numbers in by_meter.items()
        if len(numbers) > 1 or export.channels[numbers[0]].direction
    }
    if not to_net:
        return readings
    runs = dict(readings.runs(np.ones(len(export.channels), bool)))
    generates = _generates(export)
    value = readings.value.copy()
    is_kept = np.ones(len(readings), bool)
    notes: dict[str, list[str]] = defaultdict(list)
    for meter, numbers in to_net.items():
        parts = {number: readings.take(runs[number]) for number in numbers}
        chosen = _without_doubles(export.channels, parts, moment, is_counter)
        notes["double"] += [
            export.channels[number].name for number in numbers if number not in chosen
        ]
        for number in numbers:
            is_kept[runs[number]] = False
        rows = np.concatenate(
            [np.arange(runs[number].start, runs[number].stop) for number in chosen]
        )
        channels = [export.channels[number] for number in chosen]
        column = np.repeat(np.arange(len(chosen)), [len(parts[number]) for number in chosen])
        signs = np.array(
            [channel.direction * (-1 if generates[meter] else 1) or 1 for channel in channels]
        )
        power, first = _sum(readings.take(rows), column, channels, signs, moment, notes)
        value[rows[first]] = power
        is_kept[rows[first]] = True
    _tell(export, notes)
    return replace(readings, value=value).take(is_kept)


def directions_of_meters(export: Export) -> Array:
    """For each meter, 1 if it has only an import, −1 if it has only an export, and else 0.

    Values without a direction count as what the element usually does, since only another file can
    show that they are not net.
    """
    meter = export.of_channels("meter")
    direction = export.of_channels("direction")
    direction = np.where(direction == 0, np.where(_generates(export)[meter], -1, 1), direction)
    count = len(export.meters)
    imports = np.bincount(meter[direction > 0], minlength=count) > 0
    return imports.astype(int) - (np.bincount(meter[direction < 0], minlength=count) > 0)


def _generates(export: Export) -> Array:
    elements = export.meters.reindex(columns=["element_type"]).element_type.astype(str)
    return elements.str.casefold().isin(_GENERATORS).to_numpy()


def _without_doubles(
    channels: list[Channel], parts: dict[int, Readings], moment: Array, is_counter: Array
) -> list[int]:
    """The channels that no better one covers at the same time.

    A net value goes before import and export, a total before its tariffs, and the energy of an
    interval before a counter's, which goes before a power.
    """
    spans = {}
    for number, part in parts.items():
        times = moment[part.stamp[~np.isnan(part.value)]]
        spans[number] = (times.min(), times.max()) if len(times) else (np.inf, -np.inf)

    def rank(number: int) -> tuple[bool, ...]:
        channel = channels[number]
        return (
            not channel.is_energy,
            is_counter[number],
            bool(channel.direction) and not channel.is_net,
            bool(channel.part),
        )

    def covers(better: int, worse: int) -> bool:
        is_opposite = channels[better].direction * channels[worse].direction < 0
        is_opposite &= not channels[better].is_net
        overlaps = spans[better][0] <= spans[worse][1] and spans[worse][0] <= spans[better][1]
        return rank(better) < rank(worse) and overlaps and not is_opposite

    return [number for number in parts if not any(covers(other, number) for other in parts)]


def _sum(
    readings: Readings,
    column: Array,
    channels: list[Channel],
    signs: Array,
    moment: Array,
    notes: dict[str, list[str]],
) -> tuple[Array, Array]:
    """One meter's power at each of its moments, and the position of a reading for each.

    Args:
        column: The position of each reading's channel.
    """
    assert readings.hours is not None
    _, first, row = np.unique(moment[readings.stamp], return_index=True, return_inverse=True)
    shape = (len(first), len(channels))
    # With each channel's column in one piece, sums across the channels are quick.
    powers = np.full(shape, np.nan, order="F")
    powers[row, column] = readings.value
    hours = np.full(shape, np.nan, order="F")
    hours[row, column] = np.where(np.isnan(readings.value), np.nan, readings.hours)
    is_lost = np.zeros(len(first), bool)
    is_lost[row[readings.grade == BAD]] = True

    is_given = ~np.isnan(powers)
    directions = np.array([channel.direction for channel in channels])
    take_turns = is_given.sum(axis=1).max(initial=0) <= 1
    for k, channel in enumerate(channels):
        given = powers[is_given[:, k], k]
        # Some files give the export a minus already.
        if (
            channel.direction
            and not channel.is_net
            and (given <= 0).all()
            and (channel.direction < 0 or len(channels) > 1)
        ):
            powers[:, k] = np.abs(powers[:, k])
        is_gap = ~is_given[:, k] & is_given.any(axis=1) & ~is_lost
        if take_turns or not is_gap.any():
            continue
        if is_gap.mean() > assumptions.OMITTED_ZEROS:
            is_gap &= ~is_given[:, directions == channel.direction].any(
                axis=1
            )  # another tariff's turn
            if is_gap.any() and not (given == 0).any():
                notes["zero"].append(channel.name)
                continue
        if is_gap.any():
            notes["gap"].append(channel.name)
            is_lost |= is_gap
    is_uneven = np.fmax.reduce(hours, axis=1) > 1.01 * np.fmin.reduce(hours, axis=1)
    is_lost |= is_uneven | ~is_given.any(axis=1)
    return np.where(is_lost, np.nan, np.nan_to_num(powers) @ signs), first


def _tell(export: Export, notes: dict[str, list[str]]) -> None:
    outcomes = {
        "double": "is not used, since another of its meter's channels covers the same times",
        "zero": "is often empty and never zero, so it counts as zero where it is empty",
        "gap": "has gaps where its meter's other channels have none, so the power is missing there",
    }
    for note, names in notes.items():
        if names:
            warn(f"{export.path}: the channel {listing(names, 3)} {outcomes[note]}")
