"""Chosen SpikeGLX files as a recording. SpikeInterface's reader cannot leave out others that are in their folder.

Sorters' folders name this class and its arguments, so neither may move or change.
"""

from pathlib import Path
from typing import Any

import probeinterface
from spikeinterface.core import BinaryRecordingExtractor, ChannelSliceRecording

from ...core.releases import set_probe


def read_meta(meta: Path) -> dict[str, Any]:
    from neo.rawio.spikeglxrawio import extract_stream_info, read_meta_file

    return extract_stream_info(meta, read_meta_file(meta))


class SpikeGLXFiles(ChannelSliceRecording):
    """Each file is a segment. The channels have the ids and properties that SpikeInterface's reader gives them."""

    def __init__(self, meta_paths: list[str], use_names_as_ids: bool = False) -> None:
        metas = [Path(path) for path in meta_paths]
        infos = [read_meta(meta) for meta in metas]
        first = infos[0]
        names = first["channel_names"]
        ids = names if use_names_as_ids else [f"{first['stream_name']}#{name}" for name in names]
        saved = BinaryRecordingExtractor(
            [meta.with_suffix(".bin") for meta in metas],
            sampling_frequency=first["sampling_rate"],
            dtype="int16",
            num_channels=len(ids),
            channel_ids=ids,
            t_starts=[float(info["meta"].get("firstSample", 0)) / info["sampling_rate"] for info in infos],
            gain_to_uV=first["channel_gains"] * (1e6 if first["units"] == "V" else 1),
            offset_to_uV=0.0,
        )
        super().__init__(saved, [id_ for id_, name in zip(ids, names) if not name.startswith("SY")])
        if first["stream_kind"] == "ap":
            self._attach_probe(metas[0], is_realigned="_tcat." in metas[0].name)
        self._kwargs = {"meta_paths": meta_paths, "use_names_as_ids": use_names_as_ids}

    def _attach_probe(self, meta: Path, *, is_realigned: bool) -> None:
        """CatGT shifts all channels to the same sampling times."""
        from spikeinterface.extractors.neuropixels_utils import get_neuropixels_sample_shifts_from_probe

        probe = probeinterface.read_spikeglx(meta)
        set_probe(self, probe)
        shifts = None if is_realigned else get_neuropixels_sample_shifts_from_probe(probe)
        if shifts is not None:
            self.set_property("inter_sample_shift", shifts)
