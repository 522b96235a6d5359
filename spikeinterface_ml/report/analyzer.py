"""Export as a SortingAnalyzer, which SpikeInterface's GUI and its quality metrics work on."""

import gc
from pathlib import Path
from typing import Any

import numpy as np
from probeinterface import Probe, ProbeGroup
from spikeinterface.core import BaseRecording, BaseSorting, ChannelSparsity, SortingAnalyzer, create_sorting_analyzer

from ..core.errors import InputError
from ..core.jobs import Job
from ..core.outputs import Kind, Output
from ..core.releases import wired_channels, without_provenance_warning
from ..signal.averages import average, stated_main_channels
from ..signal.checks import check_same_clock
from ..signal.geometry import Layout, channel_groups, read_layout
from ..signal.waveforms import COMPLEX_BAND_HZ, SPIKE_BAND_HZ, is_complex, open_source
from .phy_templates import flat_positions_um

_ANALYZER_FOLDER = Kind("analyzer", marker="settings.json")
_RADIUS_UM = 100.0
_CHANNELS_PER_UNIT = 32
_SPIKE_WINDOW_MS = {"ms_before": 1.0, "ms_after": 2.0}
_COMPLEX_WINDOW_MS = {"ms_before": 3.0, "ms_after": 12.0}
_HIGHEST_CORNER = 0.45  # of the sampling rate
_CONTACT_RADIUS_UM = 5


def _with_flat_probe(recording: BaseRecording, layout: Layout) -> BaseRecording:
    """The GUI needs a probe, in two dimensions and with a place of its own for each channel."""
    positions_um = flat_positions_um(layout)
    if recording.has_probe() and np.array_equal(positions_um, layout.positions_um):
        return recording
    probe = Probe(ndim=2)
    probe.set_contacts(positions_um, shapes="circle", shape_params={"radius": _CONTACT_RADIUS_UM})
    probe.set_device_channel_indices(np.arange(len(layout)))
    probes = ProbeGroup()
    probes.add_probe(probe)
    placed = wired_channels(recording, probes)
    placed.set_channel_groups(channel_groups(recording))
    return placed


def _filtered(recording: BaseRecording, band_hz: tuple[float, float]) -> BaseRecording:
    """With SpikeInterface's own steps, so that the analyzer opens without this package."""
    from spikeinterface.preprocessing import astype, bandpass_filter

    top_hz = min(band_hz[1], _HIGHEST_CORNER * recording.sampling_frequency)
    return bandpass_filter(astype(recording, "float32"), band_hz[0], top_hz, ignore_low_freq_error=True)


def main_channel_indices(sorting: BaseSorting, recording: BaseRecording, job: Job) -> np.ndarray:
    """In the recording's order. They are measured if the sorter names none."""
    _, source = open_source(recording, sorting=sorting, job=job)
    mains = stated_main_channels(sorting, source)
    if mains is None:
        half = source.samples(_SPIKE_WINDOW_MS["ms_before"])
        mains = average(source, sorting, job, half=half, band_hz=SPIKE_BAND_HZ).largest_channels
    return np.asarray(source.channels)[mains]


def _sparsity(sorting: BaseSorting, recording: BaseRecording, layout: Layout, job: Job) -> ChannelSparsity:
    """SpikeInterface's own would reach into other tetrodes."""
    near = layout.neighbours(_RADIUS_UM, _CHANNELS_PER_UNIT)[main_channel_indices(sorting, recording, job)]
    mask = np.zeros((len(near), len(layout) + 1), bool)
    np.put_along_axis(mask, near, True, axis=1)
    return ChannelSparsity(mask[:, :-1], sorting.unit_ids, recording.channel_ids)


def _waveform_bytes(analyzer: SortingAnalyzer, *, window_ms: float) -> int:
    """They are written through a memory map, where a full disk would kill the process."""
    spike_count = len(analyzer.get_extension("random_spikes").get_data())
    samples = window_ms * analyzer.sampling_frequency / 1000
    return round(spike_count * samples * analyzer.sparsity.max_num_active_channels * np.float32().itemsize)


def _with_plain_text(sorting: BaseSorting) -> BaseSorting:
    """zarr gives text as NumPy's strings of any length, which would be saved as pickles."""
    sorting = sorting.select_units(sorting.unit_ids)
    for name in sorting.get_property_keys():
        values = sorting.get_property(name)
        if values.dtype.kind == "T":
            sorting.delete_property(name)
            sorting.set_property(name, np.array(values.tolist()))
    return sorting


def export_to_analyzer(
    sorting: BaseSorting, recording: BaseRecording, folder: str | Path, *, overwrite: bool = False, **job_kwargs: Any
) -> Path:
    """Write a folder for ``sigui FOLDER`` and ``si.load_sorting_analyzer``, and return its path.

    It has the waveforms, templates, places, amplitudes and correlograms, and refers to the recording's files. The
    arguments are those of `export_to_phy`.
    """
    folder = Path(folder).expanduser()
    job = Job.of(job_kwargs)
    check_same_clock(sorting, recording)
    if not len(sorting.to_spike_vector()):
        raise InputError("The sorting has no spikes, so there is nothing to analyse.")
    layout = read_layout(recording)
    has_complex = is_complex(sorting).any()
    shown = _filtered(_with_flat_probe(recording, layout), COMPLEX_BAND_HZ if has_complex else SPIKE_BAND_HZ)
    window_ms = _COMPLEX_WINDOW_MS if has_complex else _SPIKE_WINDOW_MS
    extensions = {
        "waveforms": window_ms,
        "templates": {},
        "noise_levels": {"random_slices_kwargs": {"seed": 0}},
        "unit_locations": {"method": "center_of_mass"},
        "spike_amplitudes": {},
        "correlograms": {},
        "isi_histograms": {},
        "template_similarity": {},
    }
    with (
        job.stage("export as an analyzer"),
        Output(folder, _ANALYZER_FOLDER, overwrite=overwrite, option="overwrite=True") as output,
    ):
        with without_provenance_warning():
            analyzer = create_sorting_analyzer(
                _with_plain_text(sorting),
                shown,
                format="binary_folder",
                folder=output.scratch,
                overwrite=True,
                sparsity=_sparsity(sorting, recording, layout, job),
                return_in_uV=recording.has_scaleable_traces(),
            )
        analyzer.compute("random_spikes", seed=0)
        output.check_space(_waveform_bytes(analyzer, window_ms=sum(window_ms.values())))
        analyzer.compute(extensions, **{"pool_engine": "thread", **job_kwargs})
        # Windows cannot rename a folder whose files are mapped, and the analyzer's parts hold on to each other.
        del analyzer
        gc.collect()
        output.publish()
    return folder
