"""`compare`: several sorters on one recording."""

import itertools
import time
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from spikeinterface import sorters
from spikeinterface.core import BaseRecording, BaseSorting

from .._methods import NAMES, model_type, params_type
from ..core.errors import InputError, last_error_line
from ..core.storage import check_free
from ..files.labels import read_labels
from ..files.recordings import Reader
from . import options

if TYPE_CHECKING:
    import pandas as pd

_OTHERS = ("kilosort4", "mountainsort5", "tridesclous2", "spykingcircus2")
_MATCHED = 0.5


def accuracy_table(truth: BaseSorting, sorting: BaseSorting) -> "pd.DataFrame":
    """SpikeInterface's scores for each true unit, at 0.4 ms."""
    import pandas as pd
    from spikeinterface.comparison import compare_sorter_to_ground_truth

    table = pd.DataFrame(0.0, index=truth.unit_ids, columns=["accuracy", "precision", "recall"])
    if len(sorting.to_spike_vector()):
        table = (
            compare_sorter_to_ground_truth(truth, sorting, exhaustive_gt=True)
            .get_performance()[table.columns]
            .astype(float)
        )
    return table.rename_axis("true_unit_id").reset_index()


def _usual_sorters(recording: BaseRecording) -> list[str]:
    """Ours that suits the layout, and the installed general ones."""
    try:
        model_type("rt_sort")._check(recording, params_type("rt_sort")())
    except InputError:
        ours = "pseudosorter"
    else:
        ours = "rt_sort"
    return [ours, *(name for name in _OTHERS if sorters.sorter_dict[name].is_installed())]


def _agreement(sortings: dict[str, BaseSorting]) -> "pd.DataFrame":
    import pandas as pd

    from ..analysis import overlap_scores

    rows = []
    for first, second in itertools.combinations(sortings, 2):
        table = overlap_scores(sortings[first], sortings[second])
        matched = (
            table[table["overlap"] >= _MATCHED].sort_values("overlap").drop_duplicates("second_unit_id", keep="last")
        )
        alone = [sortings[name].get_num_units() - len(matched) for name in (first, second)]
        rows.append((first, second, len(matched), matched["overlap"].mean(), *alone))
    return pd.DataFrame(rows, columns=["first", "second", "shared_units", "mean_overlap", "only_first", "only_second"])


def _check_choices(names: list[str], settings: dict[str, Any], recording: BaseRecording) -> None:
    if stray := [name for name, values in settings.items() if name not in names or not isinstance(values, dict)]:
        raise InputError(
            f"The config for compare holds each sorter's parameters under its name; {stray} are not among {names}."
        )
    for name in names:
        if name not in sorters.sorter_dict or not sorters.sorter_dict[name].is_installed():
            raise InputError(
                f"The sorter {name!r} is not installed. Install it, or choose from {sorters.installed_sorters()}."
            )
        if name in NAMES:
            model_type(name)._check(recording, params_type(name).resolve(settings.get(name, {})))
        elif unknown := sorted(set(settings.get(name, {})) - set(sorters.get_default_sorter_params(name))):
            raise InputError(f"{name} has no parameters {unknown}. Remove them from the config.")


def compare(
    path: Annotated[Path, typer.Argument(help="The recording's file or folder.")],
    sorter: Annotated[
        list[str] | None,
        typer.Option(help="Repeat for each. Default: ours for the layout, and the installed general ones."),
    ] = None,
    truth: Annotated[
        Path | None, typer.Option(help="True spikes: a sorting, a Phy folder or a table of times.")
    ] = None,
    output: Annotated[Path, typer.Option(help="A new folder.")] = Path("comparison"),
    config: Annotated[Path | None, typer.Option(help="Each sorter's parameters under its name.")] = None,
    format: options.Format = None,
    stream: options.StreamName = None,
    probe: options.ProbeFile = None,
    rate: options.Rate = None,
    channels: options.Channels = None,
    dtype: options.DataType = None,
) -> None:
    """Run several sorters on one recording; report their agreement and, given true spikes, their accuracy."""
    import pandas as pd
    from spikeinterface.core import set_global_job_kwargs

    from ..analysis import complex_spike_scores
    from ..files.tables import write_table
    from ..report import plot_conditions
    from ..report.html import Section, picture, sorting_section, write_page
    from ..signal.waveforms import check_same_clock, is_complex

    check_free(output)
    recording, settings = (
        Reader(format, stream, probe, rate, channels, dtype).open(path),
        options.read_settings(config, None),
    )
    names, known = (
        list(dict.fromkeys(sorter or _usual_sorters(recording))),
        None if truth is None else read_labels(truth, recording),
    )
    _check_choices(names, settings, recording)
    if known is not None:
        check_same_clock(known, recording)
    measure = "f1" if known is not None and (is_complex(known).any() or "cusp" in names) else "accuracy"
    set_global_job_kwargs(n_jobs=-1)
    output.mkdir(parents=True, exist_ok=True)
    rows, sortings, scores, failures = [], {}, {}, []
    for name in names:
        print(f"Running {name}", flush=True)
        start_s = time.perf_counter()
        try:
            sortings[name] = sorters.run_sorter(name, recording, folder=output / name, **settings.get(name, {}))
        except Exception as error:  # another sorter's failure must not cost the finished ones
            failures.append(f"{name} failed: {last_error_line(error)}")
            continue
        rows.append({"sorter": name, "units": sortings[name].get_num_units(), "seconds": time.perf_counter() - start_s})
        if known is not None:
            table = (
                complex_spike_scores(known, sortings[name])
                if measure == "f1"
                else accuracy_table(known, sortings[name])
            )
            scores[name], found = table[measure], table[table[measure] > 0]
            rows[-1] |= {
                measure: table[measure].mean(),
                "precision": found["precision"].mean(),
                "true_units_found": len(found),
            }
    summary = Section(
        "Comparison", f"{len(names)} sorters on {recording.get_total_duration():.1f} s of signal.", failures or None
    )
    tables = {
        "sorters": (
            "Scores are means over the true units; precision is over those found." if scores else "",
            pd.DataFrame(rows),
        ),
        "agreement": (
            "Two units are shared when at least half of their spikes coincide within 0.4 ms.",
            _agreement(sortings),
        ),
    }
    for name, (explanation, table) in tables.items():
        if len(table):
            write_table(table, output / f"{name}.csv")
            summary.tables.append((name.title(), explanation, table))
            print(table.round(3).to_string(index=False), end="\n\n")
    if scores:
        summary.figures.append(
            picture("Each true unit's score, with the mean.", partial(plot_conditions, scores, measure))
        )
    sections = [summary, *(sorting_section(sorting, recording, title=name) for name, sorting in sortings.items())]
    print(*failures, f"Report: {write_page(output / 'report.html', path.resolve().name, sections)}", sep="\n")
    raise typer.Exit(1 if failures else 0)
