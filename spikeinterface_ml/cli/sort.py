"""`sort`: one recording, with its report."""

import shlex
from pathlib import Path
from typing import Annotated, Any

import typer
from spikeinterface.core import BaseRecording, BaseSorting
from spikeinterface.sorters import run_sorter

from .._methods import params_type
from ..core.errors import InputError
from ..files.recordings import Reader
from . import options


def write_results(
    sorting: BaseSorting, recording: BaseRecording, folder: Path, title: str, phy: bool, n_jobs: Any
) -> None:
    """The report, the table of units and, if asked, the export to Phy."""
    from .._api import load_model
    from ..analysis import unit_table
    from ..files.tables import write_table
    from ..report import write_report
    from ..report.phy import export_to_phy

    print(f"Report: {write_report(sorting, recording, folder / 'report.html', model=load_model(folder), title=title)}")
    if not sorting.get_num_units():
        print("There are no units" + (", so nothing was exported to Phy." if phy else "."))
        return
    write_table(unit_table(sorting, recording), folder / "units.csv")
    if phy:
        params_path = export_to_phy(sorting, recording, folder / "phy", n_jobs=n_jobs)
        print(f"Open it in Phy: phy template-gui {shlex.quote(str(params_path))}")


def sort(
    path: Annotated[Path, typer.Argument(help="The recording's file or folder.")],
    sorter: options.Sorter,
    output: Annotated[Path | None, typer.Option(help="Default: NAME_SORTER in the working folder.")] = None,
    config: options.Config = None,
    overrides: options.Overrides = None,
    phy: Annotated[
        bool, typer.Option("--phy", help="Also export to Phy, which writes a filtered copy of the traces.")
    ] = False,
    overwrite: options.Overwrite = False,
    format: options.Format = None,
    stream: options.StreamName = None,
    probe: options.ProbeFile = None,
    rate: options.Rate = None,
    channels: options.Channels = None,
    dtype: options.DataType = None,
) -> None:
    """Sort one recording, and write an HTML report."""
    params = {"n_jobs": -1, **options.read_settings(config, overrides)}
    params_type(sorter).resolve(params)
    folder = output or Path(f"{path.resolve().stem}_{sorter}")
    if folder.exists() and not overwrite:
        raise InputError(f"{folder} already exists. Choose another with --output, or add --overwrite.")
    if path.resolve().is_relative_to(folder.resolve()):
        raise InputError(f"The recording lies inside {folder}, which would be replaced. Choose another --output.")
    recording = Reader(format, stream, probe, rate, channels, dtype).open(path)
    sorting = run_sorter(sorter, recording, folder=folder, remove_existing_folder=overwrite, **params)
    print(f"{sorting.get_num_units()} units and {len(sorting.to_spike_vector())} spikes are in {folder}")
    write_results(sorting, recording, folder, path.resolve().name, phy, params["n_jobs"])
