"""`sort`: one recording, with its report."""

from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer
from spikeinterface.core import BaseRecording, BaseSorting
from spikeinterface.sorters import read_sorter_folder, sorter_dict

from .._methods import model_type, params_type
from ..core.errors import InputError
from ..core.jobs import Job
from ..core.outputs import Output
from ..core.params import JOB_NAMES
from ..core.shell import quoted
from ..files.configs import read_config, read_settings
from ..files.recordings import Reader
from ..files.streams import describe
from ..files.tables import write_table
from ..sorters.folders import SORTER_FOLDER
from ..units.quality import describe_unit_count
from . import options


class _Exports(NamedTuple):
    phy: bool
    analyzer: bool
    nwb_metadata: dict[str, Any] | None  # None for no NWB file


def _checked_nwb_metadata(path: Path | None) -> dict[str, Any]:
    from ..report.nwb import load_pynwb
    from ..report.nwb_metadata import NWBMetadata

    load_pynwb()
    metadata = {} if path is None else read_config(path)
    NWBMetadata.checked(metadata)
    return metadata


def _earlier_model(folder: Path, sorter: str | None) -> Any:
    from .._api import load_model

    model = load_model(folder)
    if sorter not in (None, model.sorter_name):
        raise InputError(f"{folder} holds a model of {model.sorter_name}, not of {sorter}. Leave out --sorter.")
    return model


def _write_report(
    sorting: BaseSorting, recording: BaseRecording, folder: Path, *, model: Any, title: str, job: Job
) -> None:
    """With the tables of units."""
    from ..analysis import unit_table
    from ..report.html import sorting_section
    from ..report.page import write_page

    if model.unit_changes is not None:
        write_table(model.unit_changes, folder / "unit_changes.csv")
    section = sorting_section(sorting, recording, model=model, job=job)
    with Output(folder / "report.html") as page:
        write_page(page, title=title, sections=[section])
    if sorting.get_num_units():
        write_table(unit_table(sorting, recording) if section.units is None else section.units, folder / "units.csv")


def _export(
    sorting: BaseSorting, recording: BaseRecording, folder: Path, exports: _Exports, job_kwargs: dict[str, Any]
) -> None:
    from ..report.analyzer import export_to_analyzer
    from ..report.nwb import export_to_nwb
    from ..report.phy import export_to_phy

    if exports.phy:
        export_to_phy(sorting, recording, folder / "phy", **job_kwargs)
    if exports.nwb_metadata is not None:
        export_to_nwb(sorting, recording, folder / "units.nwb", metadata=exports.nwb_metadata)
    if exports.analyzer:
        export_to_analyzer(sorting, recording, folder / "analyzer", **job_kwargs)


def _print_results(sorting: BaseSorting, folder: Path, *, model: Any, exports: _Exports) -> None:
    spike_count = len(sorting.to_spike_vector())
    print(f"{describe_unit_count(sorting)} and {spike_count} spikes are in {folder}")
    if model.unit_changes is not None:
        counts = ", ".join(f"{count} {status}" for status, count in model.unit_changes["status"].value_counts().items())
        print(f"Units: {counts or 'none'}. See {folder / 'unit_changes.csv'}")
    print(f"Report: {folder / 'report.html'}")
    if not spike_count:
        is_asked = exports.phy or exports.analyzer or exports.nwb_metadata is not None
        print("There are no spikes" + (", so nothing was exported." if is_asked else "."))
        return
    if exports.phy:
        print(f"Open it in Phy: phy template-gui {quoted(folder / 'phy' / 'params.py')}")
    if exports.nwb_metadata is not None:
        print(f"NWB: {folder / 'units.nwb'}")
    if exports.analyzer:
        print(f"Open it in SpikeInterface's GUI: sigui {quoted(folder / 'analyzer')}")


@options.with_reader_options
def sort(
    path: Annotated[Path, typer.Argument(help="The recording's file or folder.")],
    sorter: Annotated[str | None, typer.Option(help="pseudosorter, rt_sort or cusp. Not needed with --model.")] = None,
    model: Annotated[
        Path | None, typer.Option(help="An earlier day's output or model folder, whose cells keep their ids.")
    ] = None,
    output: Annotated[Path | None, typer.Option(help="Default: NAME_SORTER in the working folder.")] = None,
    config: options.Config = None,
    overrides: options.Overrides = None,
    phy: Annotated[
        bool, typer.Option("--phy", help="Also export to Phy, which writes a filtered copy of the traces.")
    ] = False,
    analyzer: Annotated[bool, typer.Option("--analyzer", help="Also write a SortingAnalyzer.")] = False,
    nwb: Annotated[bool, typer.Option("--nwb", help="Also write the units to an NWB file.")] = False,
    nwb_metadata: Annotated[
        Path | None, typer.Option(help="The session and the animal for that file, as YAML, JSON or TOML.")
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace an earlier result that nobody has changed.")
    ] = False,
    *,
    reader: Reader,
) -> None:
    """Sort one recording, and write an HTML report."""
    from .._api import load_model

    params = {"n_jobs": -1, **read_settings(config, overrides)}
    earlier = None if model is None else _earlier_model(model, sorter)
    if earlier is not None:
        sorter = earlier.sorter_name
    if sorter is None:
        raise InputError("Missing option --sorter. Choose pseudosorter, rt_sort or cusp, or give a --model.")
    settings = params_type(sorter).resolve(params)
    exports = _Exports(phy, analyzer, _checked_nwb_metadata(nwb_metadata) if nwb or nwb_metadata else None)
    folder = output or Path(f"{path.resolve().stem}_{sorter}")
    with Output(folder, SORTER_FOLDER, overwrite=overwrite, option="--overwrite") as result:
        contents = reader.contents(path)
        stream = reader.choose(contents)
        recording = reader.open_stream(contents, stream)
        result.check_spares(recording)
        if earlier is None:
            model_type(sorter)._check(recording, settings)
        else:
            settings = earlier._settings_for_update(recording, params)
        if phy:
            from ..report.phy import signal_bytes

            result.check_space(signal_bytes(recording))
        print(f"Sorting {stream.name} of {contents.path.name}: {describe(recording)}", flush=True)
        sorter_dict[sorter].sort_into(result.scratch, recording, settings, earlier=earlier)

        job_kwargs = {name: value for name, value in params.items() if name in JOB_NAMES}
        try:
            sorting = read_sorter_folder(result.scratch)
            fitted = load_model(result.scratch)
            title = path.resolve().name
            _write_report(sorting, recording, result.scratch, model=fitted, title=title, job=Job.of(job_kwargs))
            if len(sorting.to_spike_vector()):
                _export(sorting, recording, result.scratch, exports, job_kwargs)
        except BaseException:
            print(f"The sorting is kept in {result.publish_under_a_free_name()}, without all of its exports.")
            raise
        result.publish()
    _print_results(sorting, folder, model=fitted, exports=exports)
