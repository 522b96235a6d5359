"""Axona. Sorters' folders name the class below and its argument, so neither may move or change."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseRecordingSegment

from ..streams import Stream
from .general import streams_by_format


class _Segment(BaseRecordingSegment):
    def __init__(self, stored: BaseRecording) -> None:
        super().__init__(sampling_frequency=stored.sampling_frequency)
        self._stored = stored

    def get_num_samples(self) -> int:
        return self._stored.get_num_samples()

    def get_traces(self, start_frame: int, end_frame: int, channel_indices: Any) -> np.ndarray:
        traces = self._stored.get_traces(start_frame=start_frame, end_frame=end_frame)
        return traces if channel_indices is None else traces[:, channel_indices]


class AxonaTetrodes(BaseRecording):
    """Always reads all channels. Asked for some, Neo gives others if a tetrode before them was not collected."""

    def __init__(self, recording: BaseRecording) -> None:
        super().__init__(recording.sampling_frequency, recording.channel_ids, recording.get_dtype())
        recording.copy_metadata(self)
        self.set_channel_groups(np.arange(recording.get_num_channels()) // 4)
        self.add_recording_segment(_Segment(recording))
        self._kwargs = {"recording": recording}


def _open(stream: Stream) -> AxonaTetrodes:
    return AxonaTetrodes(stream.open())


def streams(path: Path, options: dict[str, Any]) -> list[Stream]:
    stored = streams_by_format("axona", path.with_suffix(".set"), options)
    return [replace(stream, open=partial(_open, stream)) for stream in stored]
