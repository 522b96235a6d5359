"""The streams that a path holds, and choosing among them."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from spikeinterface.core import BaseRecording

from ..core.errors import InputError
from ..core.shell import quoted

MIN_RATE_HZ = 7000.0  # a slower stream holds no spikes
ONLY_STREAM = "signal"  # the name where a format has no streams; any name chooses it
# What the rigs call their other inputs, some of which are as fast as the electrodes.
_NOT_ELECTRODES = re.compile(
    r"sync$|^(nidq|obx\d*|ecu)$|ni-daqmx|memory_usage|[ ._-](adc|aux)$"
    r"|auxiliary|supply|dc amplifier|^stim channel|usb board|analog input|accelerometer",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Stream:
    """Channels that were recorded together."""

    own_name: str  # in the rig's words
    open: Callable[[], BaseRecording]
    part: str = ""  # the experiment or run, where the path holds several
    id: str = ""  # in SpikeInterface's reader
    has_electrodes: bool = True  # False where the file says so

    @property
    def name(self) -> str:
        return f"{self.part}/{self.own_name}" if self.part else self.own_name

    @cached_property
    def recording(self) -> BaseRecording:
        return self.open()

    @property
    def is_other_input(self) -> bool:
        return not self.has_electrodes or bool(_NOT_ELECTRODES.search(self.own_name))

    @cached_property
    def why_no_spikes(self) -> str | None:
        if self.is_other_input:
            return "not electrodes"
        try:
            return "too slow for spikes" if self.recording.sampling_frequency < MIN_RATE_HZ else None
        except Exception:  # a damaged stream stays a choice, and shows its error if it is chosen
            return None


def _words(text: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", text.lower()))


def matching(streams: list[Stream], wanted: str | None) -> list[Stream]:
    """Those with that name; or else with that id; or else with all its words in their names."""
    if wanted is None or [stream.own_name for stream in streams] == [ONLY_STREAM]:
        return streams
    return (
        [stream for stream in streams if wanted in (stream.name, stream.own_name)]
        or [stream for stream in streams if wanted == stream.id]
        or [stream for stream in streams if set() < _words(wanted) <= _words(stream.name)]
    )


def with_spikes(streams: list[Stream]) -> list[Stream]:
    """A lone candidate is taken unopened: if it is too slow, the sorter says so."""
    electrodes = [stream for stream in streams if not stream.is_other_input] or streams
    if len(electrodes) == 1:
        return electrodes
    return [stream for stream in electrodes if stream.why_no_spikes is None] or electrodes


def describe(recording: BaseRecording) -> str:
    channels = recording.get_num_channels()
    segments = recording.get_num_segments()
    length = f"{recording.get_total_samples() / recording.sampling_frequency:,.2f} s"
    if segments > 1:
        length += f" in {segments} segments"
    return f"{channels} channel{'s' * (channels > 1)} at {recording.sampling_frequency:g} Hz, {length}"


def _choices(streams: list[Stream]) -> str:
    lines = []
    for stream in streams:
        try:
            summary = describe(stream.recording)
        except Exception:
            summary = "cannot be read"
        lines.append(f"\n  --stream {quoted(stream.name)}   ({summary})")
    return "".join(lines) + "\nIn Python, pass the name as `stream`."


def choose_stream(streams: list[Stream], wanted: str | None, path: Path) -> Stream:
    """The one that was named, or the only one that can hold spikes."""
    if not streams:
        raise InputError(f"{path} holds no continuous signal. Check the path, and any reader options.")
    named = matching(streams, wanted)
    if not named:
        raise InputError(f"{path} has no stream {wanted!r}. Choose one of these:{_choices(streams)}")
    candidates = with_spikes(named)
    if len(candidates) > 1:
        raise InputError(f"{path} has {len(candidates)} streams to choose from. Add one of:{_choices(candidates)}")
    return candidates[0]
