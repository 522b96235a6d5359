"""Export to Phy.

SpikeInterface's exporter needs a probe and one segment, spreads NaN through its filter, takes longer over its
principal components than the sorting took, and writes folders that phylib misreads if there is one unit or one
channel. This one writes the same files in one pass.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from spikeinterface.core import BaseRecording, BaseSorting

from ..core.errors import InputError
from ..core.jobs import Job
from ..core.params import JOB_NAMES, SorterParams
from ..core.storage import check_free, whole_folder
from ..files.tables import write_table
from ..signal.calibration import Calibration
from ..signal.source import Source, Span
from ..signal.waveforms import (
    COMPLEX_BAND_HZ,
    SPIKE_BAND_HZ,
    average,
    check_same_clock,
    is_complex,
    noise_sizes,
    open_source,
)

_CHANNELS_PER_UNIT, _COMPONENTS = 16, 3
_COUNTS_PER_NOISE = 32
_HALF_MS, _COMPLEX_HALF_MS = 1.7, 12.0


def _positions_um(calibration: Calibration) -> np.ndarray:
    """Flat and distinct, as Phy needs them: groups that overlap are put side by side."""
    layout = calibration.layout
    positions = layout.positions_um[
        :, np.sort(np.argsort(-np.ptp(layout.positions_um, axis=0), kind="stable")[:2])
    ].copy()
    if len(np.unique(positions, axis=0)) < len(positions):
        positions[:, 0] += layout.group_indices * (np.ptp(positions[:, 0]) + 200)
    if len(np.unique(positions, axis=0)) < len(positions):
        positions[:, 0] += np.arange(len(positions))
    return positions


def _write_traces(
    folder: Path,
    source: Source,
    spikes: np.ndarray,
    templates: np.ndarray,
    channels: np.ndarray,
    band_hz: tuple[float, float],
    scales: np.ndarray,
    job: Job,
) -> np.ndarray:
    """Write the filtered signal and each spike's principal components; return the spikes' amplitudes."""
    half, width = templates.shape[1] // 2, len(scales)
    shapes = np.linalg.svd(templates.transpose(0, 2, 1).reshape(-1, 2 * half + 1), full_matrices=False)[2][:_COMPONENTS]
    times = (
        spikes["sample_index"]
        + np.array([source.timeline_start(index) for index in range(len(source.lengths))])[spikes["segment_index"]]
    )
    np.save(folder / "spike_times.npy", times.astype(np.uint64))

    def process(span: Span) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        chunk, start = source.zero_phase(span, half, band_hz), source.timeline_start(span.segment) + span.start
        traces = np.pad(chunk.traces, ((0, 0), (0, width - chunk.traces.shape[1]))) * scales
        rows = slice(*np.searchsorted(times, [start, start + span.samples]))
        units, window = (
            spikes["unit_index"][rows],
            times[rows, None] - start + chunk.margin + np.arange(-half, half + 1),
        )
        snippets = traces[window[:, :, None], channels[units, None, :]]
        own = templates[units]
        amplitudes = (snippets * own).sum(axis=(1, 2)) / (own**2).sum(axis=(1, 2)).clip(1e-9)
        return (
            traces[chunk.margin : -chunk.margin].round().clip(-32767, 32767).astype("<i2"),
            shapes @ snippets,
            amplitudes,
        )

    amplitudes = []
    with (folder / "recording.dat").open("wb") as signal, (folder / "pc_features.npy").open("wb") as features:
        np.lib.format.write_array_header_1_0(
            features, {"descr": "<f4", "fortran_order": False, "shape": (len(spikes), len(shapes), channels.shape[1])}
        )
        for traces, components, own in job.map(process, source.spans(job.chunk_samples(source.recording))):
            signal.write(traces.tobytes())
            features.write(components.astype("<f4").tobytes())
            amplitudes.append(own)
    return np.concatenate(amplitudes)


def _write_properties(folder: Path, sorting: BaseSorting) -> None:
    columns = {"si_unit_id": sorting.unit_ids, "group": np.full(sorting.get_num_units(), "unsorted")}
    for name in sorting.get_property_keys():
        if (values := sorting.get_property(name)).ndim == 1 and name.isidentifier():
            columns["channel_group" if name == "group" else name] = values  # in Phy, "group" is the curator's verdict
    for name, values in columns.items():
        write_table(
            pd.DataFrame({"cluster_id": np.arange(len(values)), name: values}), folder / f"cluster_{name}.tsv", "\t"
        )


def export_to_phy(
    sorting: BaseSorting, recording: BaseRecording, folder: str | Path, *, overwrite: bool = False, **job_kwargs: Any
) -> Path:
    """Write a folder for ``phy template-gui FOLDER/params.py``.

    It holds a filtered copy of the usable channels as int16, with the segments end to end. A sorting with complex
    spikes gets a window of 24 ms and a band from 30 Hz. The units' properties become columns in Phy.

    Parameters
    ----------
    sorting, recording
        Any sorter's result, and its unfiltered recording. Without a probe, a stand-in layout is used.
    folder
        Appears only once it is complete.
    overwrite
        Replace an earlier export, together with any curation saved in it.
    **job_kwargs
        SpikeInterface's job arguments.

    Returns
    -------
    path
        Of ``params.py``.
    """
    folder, job = Path(folder), Job(SorterParams.checked(job_kwargs))
    if unknown := sorted(set(job_kwargs) - set(JOB_NAMES)):
        raise InputError(f"{unknown} are not job arguments. Leave them out.")
    check_same_clock(sorting, recording)
    check_free(folder, overwrite, marker="params.py")
    spikes, (calibration, source) = sorting.to_spike_vector(), open_source(recording)
    if len(spikes) < 2 or not calibration.used:
        raise InputError(
            f"The sorting has {len(spikes)} spikes on {len(calibration.used)} usable channels: Phy has nothing to show."
        )
    band_hz, half_ms = (COMPLEX_BAND_HZ, _COMPLEX_HALF_MS) if is_complex(sorting).any() else (SPIKE_BAND_HZ, _HALF_MS)
    noise, count = noise_sizes(calibration), len(calibration.used)
    # phylib drops axes of length 1, so a lone channel or template gets an empty partner.
    extra_channels, extra_units = int(count == 1), int(sorting.get_num_units() == 1)
    scales = np.pad(_COUNTS_PER_NOISE * noise / np.median(noise), (0, extra_channels)).astype(np.float32)
    with job.stage("export to Phy"), whole_folder(folder) as scratch:
        means = average(source, sorting, source.samples(half_ms), band_hz=band_hz).means
        means = np.pad(means, ((0, extra_units), (0, 0), (0, extra_channels))) * scales
        positions = np.concatenate([own := _positions_um(calibration), own[:extra_channels] + 200])
        groups = np.pad(calibration.layout.group_indices, (0, extra_channels))
        mains = np.abs(means).max(axis=1).argmax(axis=1)
        distances = np.linalg.norm(positions[mains, None] - positions, axis=2) + 1e9 * (groups[mains, None] != groups)
        channels = np.argsort(distances, axis=1, kind="stable")[:, :_CHANNELS_PER_UNIT]
        templates, flat = np.take_along_axis(means, channels[:, None, :], axis=2), means.reshape(len(means), -1)
        flat = flat / np.linalg.norm(flat, axis=1, keepdims=True).clip(1e-9)
        arrays = {
            "amplitudes": _write_traces(scratch, source, spikes, templates, channels, band_hz, scales, job),
            "spike_templates": spikes["unit_index"].astype(np.int32),
            "spike_clusters": spikes["unit_index"].astype(np.int32),
            "templates": templates,
            "template_ind": channels,
            "pc_feature_ind": channels,
            "similar_templates": flat @ flat.T,
            "channel_map": np.arange(len(scales), dtype=np.int32),
            "channel_map_si": recording.channel_ids[source.channels],
            "channel_positions": positions,
            "channel_shanks": groups.astype(np.int32),
        }
        for name, array in arrays.items():
            np.save(scratch / f"{name}.npy", array, allow_pickle=False)
        _write_properties(scratch, sorting)
        settings = {"dat_path": "recording.dat", "n_channels_dat": len(scales), "dtype": "int16", "offset": 0}
        settings |= {"sample_rate": source.rate_hz, "hp_filtered": True}
        (scratch / "params.py").write_text("".join(f"{name} = {value!r}\n" for name, value in settings.items()))
    return folder / "params.py"
