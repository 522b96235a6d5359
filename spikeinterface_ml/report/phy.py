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
from ..core.storage import check_free, whole_folder
from ..files.tables import write_table
from ..signal.checks import check_same_clock
from ..signal.quality import UNSORTED
from ..signal.source import Source
from ..signal.waveforms import open_source
from .phy_signal import write_signal_and_spikes
from .phy_templates import Channels, Templates, measure_templates

_PHY_GROUPS = ("good", "mua", "noise")


def _write_description(
    folder: Path, source: Source, spikes: np.ndarray, *, channels: Channels, templates: Templates
) -> None:
    arrays = {
        "spike_templates": spikes["unit_index"].astype(np.int32),
        "spike_clusters": spikes["unit_index"].astype(np.int32),
        "templates": templates.waveforms,
        "template_ind": templates.channels,
        "pc_feature_ind": templates.channels,
        "similar_templates": templates.similarities,
        "channel_map": np.arange(len(channels.scales), dtype=np.int32),
        "channel_map_si": source.channel_ids,
        "channel_positions": channels.positions_um,
        "channel_shanks": channels.groups.astype(np.int32),
    }
    for name, array in arrays.items():
        np.save(folder / f"{name}.npy", array, allow_pickle=False)
    settings = {
        "dat_path": "recording.dat",
        "n_channels_dat": len(channels.scales),
        "dtype": "int16",
        "offset": 0,
        "sample_rate": source.rate_hz,
        "hp_filtered": True,
    }
    (folder / "params.py").write_text("".join(f"{name} = {value!r}\n" for name, value in settings.items()))


def _column_name(name: str, values: np.ndarray) -> str:
    """Some names mean something else to Phy, or to `read_phy`."""
    if name == "main_channel_id" and values.dtype.kind in "UO":
        # A table has no types. Read back as numbers, such ids would name no channel of the recording.
        are_numbers = pd.to_numeric(pd.Series(values), errors="coerce").notna().all()
        return "main_channel_name" if are_numbers else name
    return {"group": "channel_group", "quality": "sorter_quality"}.get(name, name)


def _write_properties(folder: Path, sorting: BaseSorting) -> None:
    """In Phy, "group" is the curator's verdict, which starts as the sorter's."""
    qualities = sorting.get_property("quality")
    if qualities is None:
        qualities = np.full(sorting.get_num_units(), UNSORTED)
    verdicts = np.where(np.isin(qualities.astype(str), _PHY_GROUPS), qualities.astype(str), UNSORTED)
    columns = {"si_unit_id": sorting.unit_ids, "group": verdicts}
    for name in sorting.get_property_keys():
        values = sorting.get_property(name)
        if values.ndim == 1 and name.isidentifier():
            columns[_column_name(name, values)] = values
    for name, values in columns.items():
        table = pd.DataFrame({"cluster_id": np.arange(len(values)), name: values})
        write_table(table, folder / f"cluster_{name}.tsv", separator="\t")


def export_to_phy(
    sorting: BaseSorting, recording: BaseRecording, folder: str | Path, *, overwrite: bool = False, **job_kwargs: Any
) -> Path:
    """Write a folder for ``phy template-gui FOLDER/params.py``.

    It holds a filtered copy of the usable channels as int16, with the segments end to end. A sorting with complex
    spikes gets a window of 24 ms and a band from 30 Hz. The units' properties become columns in Phy, and their
    ``quality`` becomes Phy's group.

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
    folder = Path(folder)
    job = Job.of(job_kwargs)
    check_same_clock(sorting, recording)
    check_free(folder, overwrite, marker="params.py")
    spikes = sorting.to_spike_vector()
    calibration, source = open_source(recording, sorting=sorting, job=job)
    if len(spikes) < 2 or not calibration.used:
        raise InputError(
            f"The sorting has {len(spikes)} spikes on {len(calibration.used)} usable channels: Phy has nothing to show."
        )

    channels = Channels.of(calibration)
    with job.stage("export to Phy"), whole_folder(folder) as scratch:
        templates = measure_templates(source, calibration.layout, sorting, channels, job)
        write_signal_and_spikes(scratch, source, spikes, channels=channels, templates=templates, job=job)
        _write_description(scratch, source, spikes, channels=channels, templates=templates)
        _write_properties(scratch, sorting)
    return folder / "params.py"
