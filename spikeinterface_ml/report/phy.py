"""Export to Phy, in the layout of Kilosort's folder, which Bombcell and SpikeInterface read too.

SpikeInterface's exporter needs a probe and one segment, spreads NaN through its filter, takes longer over its
principal components than the sorting took, and writes folders that phylib misreads if there is one unit or one
channel. This one writes the same files in one pass.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from spikeinterface.core import BaseRecording, BaseSorting

from ..core.errors import InputError
from ..core.jobs import Job
from ..core.outputs import Kind, Output
from ..files.tables import write_table
from ..signal.calibration import Calibration
from ..signal.checks import check_same_clock
from ..signal.waveforms import open_source
from ..units.quality import UNSORTED
from .phy_signal import FEATURE_CHANNELS, write_signal_and_spikes
from .phy_templates import NO_CHANNEL, Channels, Templates, measure_templates, microvolts_per_count

_PHY_FOLDER = Kind("phy", marker="params.py")
_PHY_GROUPS = ("good", "mua", "noise")
# Every id up to the largest needs a template, and dense templates need every channel.
_MAX_CLUSTER_ID = 5000
_MAX_DENSE_BYTES = 2**30
_NOT_READ_AS_TEXT = re.compile(r"[\W\d].*|n/?a|nan|null|none|inf|infinity|true|false|", re.IGNORECASE | re.DOTALL)


def _cluster_ids(unit_ids: np.ndarray) -> np.ndarray:
    """The units' own ids if Phy can use them all, and otherwise their indices.

    SpikeInterface's column "si_unit_id" is no help: `read_phy` fails on text or a blank in it, and after a split
    gives other units' ids to the parts.
    """
    names = list(map(str, unit_ids))
    if all(name.isdecimal() and name == str(int(name)) and int(name) <= _MAX_CLUSTER_ID for name in names):
        return np.array([int(name) for name in names])
    return np.arange(len(names))


def _cluster_units(cluster_ids: np.ndarray, *, last: int) -> np.ndarray:
    """The index of each cluster id's unit, or -1. phylib drops axes of length 1, so there are at least two.

    Phy numbers new clusters from the `last` that has spikes, and would give them the columns of a silent unit there.
    """
    cluster_units = np.full(max(last + 1, 2), -1)
    units = np.flatnonzero(cluster_ids <= last)
    cluster_units[cluster_ids[units]] = units
    return cluster_units


def _template_arrays(
    templates: Templates, cluster_units: np.ndarray, *, channel_count: int, units_per_count: float, job: Job
) -> dict[str, np.ndarray]:
    """With a row for each of `cluster_units`, which is -1 for an id that no unit has."""
    is_unit = cluster_units >= 0
    waveforms = (templates.waveforms[cluster_units] * is_unit[:, None, None]).astype(np.float32)
    on_channels = templates.channels[cluster_units].astype(np.int32)
    arrays = {
        "pc_feature_ind": on_channels[:, :FEATURE_CHANNELS],
        "similar_templates": templates.similarities[np.ix_(cluster_units, cluster_units)] * np.outer(is_unit, is_unit),
    }
    dense_bytes = waveforms[:, :, 0].nbytes * channel_count + 2 * waveforms.itemsize * channel_count**2
    if dense_bytes > _MAX_DENSE_BYTES:
        job.warn(
            f"Kilosort's layout would need {dense_bytes / 1e9:.1f} GB for templates, so they are stored sparsely. Phy "
            "and read_phy open the folder; Bombcell and read_kilosort_as_analyzer need an export of fewer channels."
        )
        # Under names that only Phy knows, so that no other reader takes them for dense ones.
        return arrays | {"templates.waveforms": waveforms * units_per_count, "templates.waveformsChannels": on_channels}

    dense = np.zeros((*waveforms.shape[:2], channel_count), np.float32)
    clusters, slots = np.nonzero(on_channels != NO_CHANNEL)
    dense[clusters, :, on_channels[clusters, slots]] = waveforms[clusters, :, slots]
    # Nothing is whitened. As with Kilosort, undoing it gives the recording's stored units, to which its gain applies.
    identity = np.eye(channel_count, dtype=np.float32)
    return arrays | {
        "templates": dense,
        "whitening_mat": identity / units_per_count,
        "whitening_mat_inv": identity * units_per_count,
    }


def _write_description(
    folder: Path,
    calibration: Calibration,
    spike_clusters: np.ndarray,
    *,
    cluster_units: np.ndarray,
    channels: Channels,
    templates: Templates,
    job: Job,
) -> None:
    gains = calibration.microvolts_per_unit
    count_uv = microvolts_per_count(calibration)
    units_per_count = count_uv / (1.0 if gains is None else float(np.median(gains)))
    arrays = {
        "spike_templates": spike_clusters.astype(np.int32),
        "spike_clusters": spike_clusters.astype(np.int32),
        "channel_map": channels.columns.astype(np.int32),
        "channel_map_si": np.array(calibration.channel_ids)[calibration.used],
        "channel_positions": channels.positions_um,
        "channel_shanks": channels.groups.astype(np.int32),
        **_template_arrays(
            templates, cluster_units, channel_count=len(channels.columns), units_per_count=units_per_count, job=job
        ),
    }
    for name, array in arrays.items():
        np.save(folder / f"{name}.npy", array, allow_pickle=False)
    settings = {
        "dat_path": "recording.dat",
        "n_channels_dat": channels.column_count,
        "dtype": "int16",
        "offset": 0,
        "sample_rate": calibration.rate_hz,
        "hp_filtered": True,
        "n_closest_channels": FEATURE_CHANNELS,
        "template_scaling": 1 / units_per_count,  # so that Phy draws the templates on the scale of recording.dat
        "gain_to_uv": None if gains is None else count_uv,  # of recording.dat, for users to pass to Bombcell
    }
    (folder / "params.py").write_text("".join(f"{name} = {value!r}\n" for name, value in settings.items()))


def _column_name(name: str, values: np.ndarray) -> str:
    """Some names mean something else to Phy, or to `read_phy`."""
    if name == "main_channel_id" and values.dtype.kind in "UO":
        # A table has no types. Read back as numbers, such ids would name no channel of the recording.
        are_numbers = pd.to_numeric(pd.Series(values), errors="coerce").notna().all()
        return "main_channel_name" if are_numbers else name
    return {"group": "channel_group", "quality": "sorter_quality"}.get(name, name)


def _write_properties(folder: Path, sorting: BaseSorting, cluster_units: np.ndarray) -> None:
    """In Phy, "group" is the curator's verdict, which starts as the sorter's, and "KSLabel" stays the sorter's."""
    qualities = sorting.get_property("quality")
    if qualities is None:
        qualities = np.full(sorting.get_num_units(), UNSORTED)
    verdicts = np.array([name if name in _PHY_GROUPS else UNSORTED for name in map(str, qualities)])
    columns = {"group": verdicts, "KSLabel": verdicts}
    for name in sorting.get_property_keys():
        values = sorting.get_property(name)
        if values.ndim == 1 and name.isidentifier():
            columns[_column_name(name, values)] = values
    names = np.array(list(map(str, sorting.unit_ids)))
    if (names != _cluster_ids(sorting.unit_ids).astype(str)).any():
        columns["sorter_unit_id"] = np.array(
            [f"'{name}" if _NOT_READ_AS_TEXT.fullmatch(name) else name for name in names]
        )
    clusters = np.flatnonzero(cluster_units >= 0)
    for name, values in columns.items():
        table = pd.DataFrame({"cluster_id": clusters, name: values[cluster_units[clusters]]})
        write_table(table, folder / f"cluster_{name}.tsv", separator="\t")


def signal_bytes(recording: BaseRecording) -> int:
    """Of the export's copy of the signal, which is by far its largest part."""
    return recording.get_total_samples() * recording.get_num_channels() * np.int16().itemsize


def _write_folder(folder: Path, sorting: BaseSorting, recording: BaseRecording, job: Job) -> None:
    spikes = sorting.to_spike_vector()
    calibration, source = open_source(recording, sorting=sorting, job=job)
    if len(spikes) < 2 or not calibration.used:
        raise InputError(
            f"The sorting has {len(spikes)} spikes on {len(calibration.used)} usable channels: Phy has nothing to show."
        )

    channels = Channels.of(calibration)
    cluster_ids = _cluster_ids(sorting.unit_ids)
    spike_clusters = cluster_ids[spikes["unit_index"]]
    cluster_units = _cluster_units(cluster_ids, last=spike_clusters.max())
    templates = measure_templates(source, calibration.layout, sorting, channels, job)
    write_signal_and_spikes(folder, source, spikes, channels=channels, templates=templates, job=job)
    _write_description(
        folder,
        calibration,
        spike_clusters,
        cluster_units=cluster_units,
        channels=channels,
        templates=templates,
        job=job,
    )
    _write_properties(folder, sorting, cluster_units)


def export_to_phy(
    sorting: BaseSorting, recording: BaseRecording, folder: str | Path, *, overwrite: bool = False, **job_kwargs: Any
) -> Path:
    """Write a folder for ``phy template-gui FOLDER/params.py``.

    It has Kilosort's layout, and a filtered copy of the signal as int16, with the segments end to end. A sorting with
    complex spikes gets a window of 24 ms and a band from 30 Hz. The units' properties become columns in Phy, and their
    ``quality`` becomes Phy's group. Unit ids that are whole numbers up to 5,000 stay; otherwise the units are numbered
    from 0, and the column ``sorter_unit_id`` has their ids.

    Parameters
    ----------
    sorting, recording
        Any sorter's result, and its unfiltered recording. Without a probe, a stand-in layout is used.
    folder
        Appears only once it is complete.
    overwrite
        Replace an earlier export. A folder that was curated, or that holds any other file, is refused.
    **job_kwargs
        SpikeInterface's job arguments.

    Returns
    -------
    path
        Of ``params.py``.
    """
    folder = Path(folder).expanduser()
    job = Job.of(job_kwargs)
    check_same_clock(sorting, recording)
    with (
        job.stage("export to Phy"),
        Output(folder, _PHY_FOLDER, overwrite=overwrite, option="overwrite=True") as output,
    ):
        output.check_spares(recording)
        output.check_space(signal_bytes(recording))
        _write_folder(output.scratch, sorting, recording, job)
        output.publish()
    return folder / "params.py"
