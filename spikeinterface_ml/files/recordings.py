"""Opening a recording from its path."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

from spikeinterface.core import BaseRecording

from ..core.errors import InputError, last_error_line
from .formats import guess_format, has_binary_suffix
from .listing import format_of_all, recordings_below
from .probes import ProbeChoice, attach_probe, find_probe
from .rigs import lister_of
from .rigs.general import BINARY_OPTIONS, binary_streams, names_unlisted_streams
from .rigs.readers import STREAM_OPTIONS, readers
from .streams import Stream, choose_stream, matching, with_spikes

_MOST_NAMED = 10


@contextmanager
def _explained(path: Path, format_name: str) -> Iterator[None]:
    """Turns a reader's failure into an error with a remedy."""
    try:
        yield
    except InputError:
        raise
    except ImportError as error:
        remedy = f"Run: pip install {error.name.split('.')[0]}" if error.name else last_error_line(error)
        raise InputError(f"The {format_name} reader needs a package that is not installed. {remedy}") from None
    except Exception as error:
        raise InputError(
            f"{path} could not be read as {format_name} ({error!r:.400}). Check the file, --format and --stream."
        ) from None


class Contents(NamedTuple):
    path: Path
    format: str
    streams: list[Stream]

    def open(self, stream: Stream) -> BaseRecording:
        with _explained(self.path, self.format):
            recording = stream.recording
        if not isinstance(recording, BaseRecording):
            raise InputError(f"{self.path} holds a {type(recording).__name__}, not a recording. Name the recording.")
        return recording


def _recording_below(folder: Path) -> tuple[Path, str | None]:
    """The path and format of the only one."""
    below = recordings_below(folder)
    name = format_of_all(below)
    if name is None and below:
        names = "".join(f"\n  {path}" for path in below[:_MOST_NAMED]) + "\n  ..." * (len(below) > _MOST_NAMED)
        are_intan_files = all(path.parent == folder and path.suffix in (".rhd", ".rhs") for path in below)
        joining = " To join them in the order of their names, add --format intan." if are_intan_files else ""
        raise InputError(f"{folder} is no recording, but holds these. Name one, or use `batch`.{joining}{names}")
    return (below[0] if len(below) == 1 else folder), name


def _set_gain(recording: BaseRecording, gain: float) -> None:
    """The stored value that meant 0 µV still does."""
    gains = recording.get_channel_gains()
    offsets = recording.get_channel_offsets()
    has_scale = gains is not None and offsets is not None and gains.all()
    recording.set_channel_offsets(offsets / gains * gain if has_scale else 0.0)
    recording.set_channel_gains(float(gain))


@dataclass(frozen=True)
class Reader:
    """What a user said about how to open recordings."""

    format: str | None = None
    stream: str | None = None
    probe: ProbeChoice | None = None
    wiring: str | None = None
    gain: float | None = None  # microvolts per stored unit
    options: dict[str, Any] = field(default_factory=dict)  # of SpikeInterface's reader

    def __post_init__(self) -> None:
        if self.gain is not None and not (isinstance(self.gain, Real) and 0 < self.gain < math.inf):
            raise InputError(f"The gain must be a number above 0, in microvolts per stored unit, not {self.gain!r}.")

    def contents(self, path: Path) -> Contents:
        if not path.exists():
            raise InputError(f"{path} does not exist. Check the path.")
        path, name = self._located(path.resolve())
        options = {option: value for option, value in self.options.items() if option not in STREAM_OPTIONS}
        if names_unlisted_streams(name) and self._wanted_stream is not None:
            options["stream_name"] = self._wanted_stream
        lister = binary_streams if name == "binary" else lister_of(name)
        with _explained(path, name):
            return Contents(path, name, lister(path, options))

    def open(self, path: Path) -> BaseRecording:
        contents = self.contents(path)
        return self.open_stream(contents, self.choose(contents))

    def choose(self, contents: Contents) -> Stream:
        return choose_stream(contents.streams, self._wanted_stream, contents.path)

    def streams_to_sort(self, contents: Contents) -> list[Stream]:
        """All that can hold spikes, such as the wells of a plate."""
        return with_spikes(matching(contents.streams, self._wanted_stream)) or [self.choose(contents)]

    def open_stream(self, contents: Contents, stream: Stream) -> BaseRecording:
        probe = find_probe(self.probe, wiring=self.wiring)
        recording = contents.open(stream)
        if self.gain is not None:
            _set_gain(recording, self.gain)
        return recording if probe is None else attach_probe(recording, probe)

    @property
    def _wanted_stream(self) -> str | None:
        named = [self.stream, *(self.options.get(option) for option in STREAM_OPTIONS)]
        return next((str(name) for name in named if name is not None), None)

    def _located(self, path: Path) -> tuple[Path, str]:
        """The recording itself, and its format."""
        if self.format is not None and self.format.lower() in ("binary", "whitematter"):
            return path, self.format.lower()
        name = self.format.lower() if self.format else guess_format(path)
        if any(option in self.options for option in BINARY_OPTIONS):
            is_plain_file = self.format is None and has_binary_suffix(path) and name != "spikeglx"
            if name is None or is_plain_file:
                return path, "binary"
            raise InputError(
                f"--rate, --channels and --dtype are for raw binary, but {path} is {name}. "
                "Leave them out, or add --format binary."
            )
        if name is None and path.is_dir():
            path, name = _recording_below(path)
        if name is None:
            raise InputError(
                f"The format of {path} cannot be told from its name. Give --format, one of: {', '.join(readers())}."
            )
        return path, name


def read_recording(
    path: str | Path,
    *,
    stream: str | None = None,
    probe: ProbeChoice | None = None,
    wiring: str | None = None,
    gain: float | None = None,
    format: str | None = None,
    **reader_options: Any,
) -> BaseRecording:
    """Open what an acquisition program wrote, as the command line does.

    Parameters
    ----------
    path
        A recording's file or folder.
    stream
        Needed where several streams can hold spikes; the error then lists them. Some words of a name are enough.
    probe
        A probeinterface ``Probe`` or ``ProbeGroup``; a .json, .prb, .csv or Kilosort .mat file; or a name in
        probeinterface's library, such as ``"cambridgeneurotech/ASSY-156-P-1"``.
    wiring
        From that probe to the headstage, as one of probeinterface's pathways, such as ``"ASSY-156>RHD2164"``.
    gain
        Microvolts per stored unit, in place of the file's own. It scales reported sizes, not the sorting.
    format
        The name of SpikeInterface's reader, if it cannot be told from the path.
    **reader_options
        Passed to that reader. Raw binary needs ``sampling_frequency``, ``num_channels`` and ``dtype``.
    """
    reader = Reader(format=format, stream=stream, probe=probe, wiring=wiring, gain=gain, options=reader_options)
    return reader.open(Path(path).expanduser())
