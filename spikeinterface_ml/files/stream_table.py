"""What a path holds, as a table."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from spikeinterface.core import BaseRecording

from ..core.errors import InputError
from .recordings import Contents, Reader
from .streams import Stream

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = ["stream", "channels", "rate_hz", "duration_s", "segments", "probe", "note"]


def _probe_of(recording: BaseRecording) -> str:
    groups = recording.get_channel_groups()
    group_count = 1 if groups is None else len(set(groups))
    name = "none"
    if recording.has_probe():
        annotations = recording.get_probes()[0].annotations
        name = annotations.get("model_name") or annotations.get("name") or "yes"
    return name if group_count == 1 else f"{name}, {group_count} groups"


def _row(stream: Stream, contents: Contents, reader: Reader) -> dict[str, Any]:
    try:
        recording = contents.open(stream) if stream.why_no_spikes else reader.open_stream(contents, stream)
    except InputError as error:
        if len(contents.streams) == 1:
            raise
        return {"stream": stream.name, "note": str(error)}
    return {
        "stream": stream.name,
        "channels": recording.get_num_channels(),
        "rate_hz": float(recording.sampling_frequency),
        "duration_s": recording.get_total_samples() / recording.sampling_frequency,
        "segments": recording.get_num_segments(),
        "probe": _probe_of(recording),
        "note": stream.why_no_spikes or "",
    }


def stream_table(contents: Contents, reader: Reader) -> "pd.DataFrame":
    import pandas as pd

    rows = [_row(stream, contents, reader) for stream in contents.streams]
    return pd.DataFrame(rows, columns=_COLUMNS).astype({"channels": "Int64", "segments": "Int64"})


def list_streams(
    path: str | Path, *, format: str | None = None, gain: float | None = None, **reader_options: Any
) -> "pd.DataFrame":
    """Each stream at a path, with its channels, rate, length and probe. The arguments are those of `read_recording`.

    The column ``note`` is empty for a stream that can be sorted, and otherwise says why not.
    """
    reader = Reader(format=format, gain=gain, options=reader_options)
    return stream_table(reader.contents(Path(path).expanduser()), reader)
