"""Telling the user what cleaning did to a recording."""

from typing import Any

import numpy as np

from ...core.jobs import Job
from ..periods import count_blind_samples
from ..source import Source
from .channel_periods import MIN_TRUSTED_WEIGHT
from .patches import Patches
from .repeats import Repeat

_MAX_NAMED = 6  # channels or periods in one message


def name_some(names: list[Any]) -> str:
    listed = ", ".join(map(str, names[:_MAX_NAMED]))
    return listed if len(names) <= _MAX_NAMED else f"{listed} and {len(names) - _MAX_NAMED} more"


def describe_time(source: Source, segment: int, start_s: float, stop_s: float) -> str:
    return f"from {start_s:.1f} to {stop_s:.1f} s" + (f" of segment {segment}" if len(source.lengths) > 1 else "")


def _artefact_rows(source: Source) -> list[list[Any]]:
    """Segment, start and stop in seconds, and the first and the last channel."""
    names = source.channel_ids.astype(str)
    rows: list[list[Any]] = []
    for segment in range(len(source.lengths)):
        masks = source.plan.masks.table[source.plan.masks.table["segment"] == segment]
        starts_s = source.clock_s(segment, masks["start"])
        stops_s = starts_s + (masks["stop"] - masks["start"]) / source.rate_hz
        columns = (starts_s.round(5), stops_s.round(5), names[masks["first_channel"]], names[masks["stop_channel"] - 1])
        rows += [[segment, *row] for row in zip(*(column.tolist() for column in columns))]
    return rows


def _seconds_by_channel(patches: Patches, source: Source) -> dict[str, float]:
    seconds = patches.samples_by_channel(len(source.channels)) / source.rate_hz
    return {str(name): value for name, value in zip(source.channel_ids, seconds.tolist()) if value > 0}


def _artefacts(source: Source, job: Job) -> dict[str, Any]:
    seconds = _seconds_by_channel(source.plan.masks, source)
    rows = _artefact_rows(source)
    if rows:
        most_s = max(seconds.values())
        share = most_s * source.rate_hz / sum(source.lengths)
        job.warn(
            f"Artefacts were masked on {len(seconds)} channels, up to {most_s:.3g} s ({share:.2%}) "
            f"on each, first at {rows[0][1]:.3f} s. No spike is reported there. The report shows when."
        )
    return {"artefact_s": seconds, "artefacts": rows}


def _lost(source: Source, job: Job) -> dict[str, float]:
    seconds = _seconds_by_channel(source.lost, source)
    if seconds:
        job.warn(
            f"Missing, saturated or zero-filled samples were masked on {len(seconds)} channels, "
            f"up to {max(seconds.values()):.4g} s on each. No spike is reported there."
        )
    return seconds


def _state(period: np.void) -> str:
    if period["gain"] != 1:
        return "other gain"
    if period["weight"] == 0:
        return "dead" if period["level"] < 1 else "too noisy"
    return "noisy"


_CONSEQUENCES = {
    "other gain": "had another gain, and were rescaled",
    "dead": "had no signal, and were left out",
    "too noisy": "were very noisy, and were left out",
    "noisy": "were noisy, and were given less weight",
}


def _joined(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Periods of one channel that meet, as one. The rows are in order of time."""
    joined = []
    latest: dict[tuple[str, int], dict[str, Any]] = {}
    for row in rows:
        place = (row["channel_id"], row["segment"])
        if place in latest and row["start_s"] <= latest[place]["stop_s"]:
            latest[place]["stop_s"] = max(latest[place]["stop_s"], row["stop_s"])
        else:
            latest[place] = dict(row)
            joined.append(latest[place])
    return joined


def _channel_periods(source: Source, job: Job) -> list[dict[str, Any]]:
    if source.plan.periods is None:
        return []
    table = np.sort(source.plan.periods.table, order=["segment", "start", "channel"])
    rows = []
    for period in table:
        start_s, stop_s = source.clock_s(period["segment"], np.array([period["start"], period["stop"]])).tolist()
        rows.append(
            {
                "channel_id": str(source.channel_ids[period["channel"]]),
                "segment": int(period["segment"]),
                "start_s": round(start_s, 3),
                "stop_s": round(stop_s, 3),
                "state": _state(period),
                "noise_ratio": float(f"{period['level']:.3g}"),
            }
        )
    for state, consequence in _CONSEQUENCES.items():
        indices = [index for index, row in enumerate(rows) if row["state"] == state]
        if not indices:
            continue
        longest = max(_joined([rows[index] for index in indices]), key=lambda row: row["stop_s"] - row["start_s"])
        names = name_some(list(dict.fromkeys(rows[index]["channel_id"] for index in indices)))
        when = describe_time(source, longest["segment"], longest["start_s"], longest["stop_s"])
        message = f"For a time, channels {names} {consequence}; the longest period was {when}."
        if state == "other gain":
            job.warn(message)
        elif table["weight"][indices].min() < MIN_TRUSTED_WEIGHT:
            job.warn(f"{message} Units near them may miss spikes there.")
        else:
            job.note(message)
    return rows


def _subtracted(source: Source, job: Job) -> dict[str, Any]:
    """These lose no signal, so they are noted without a warning."""
    hum_s = dict(source.hum_s)
    slow_s = source.plan.slow_waves.samples_by_channel(1)[0] / source.rate_hz
    tails = sum(len(each.onsets) for each in source.plan.corrections if isinstance(each, Repeat))
    if hum_s:
        frequencies = name_some(sorted(hum_s, key=lambda frequency: -hum_s[frequency]))
        job.note(f"Interference at {frequencies} Hz was subtracted, with its harmonics.")
    if source.plan.reference is not None:
        job.note("Noise that the channels share, as from their reference, was subtracted.")
    if slow_s:
        job.note(f"Ripples or other slow waves were subtracted for {slow_s:.3g} s. Their spikes were kept.")
    if tails:
        job.note(f"The tails of {tails} repeating artefacts were subtracted.")
    return {"interference_s": hum_s, "reference_noise": source.plan.reference is not None}


def summarise_cleaning(source: Source, job: Job) -> dict[str, Any]:
    """Warns where signal was lost, and returns the details in the types that JSON has."""
    return {
        "blind_s": count_blind_samples(source.blind) / source.rate_hz,
        "masked_s": _lost(source, job),
        **_subtracted(source, job),
        **_artefacts(source, job),
        "channel_periods": _channel_periods(source, job),
    }
