"""Fitting and loading models."""

from pathlib import Path
from typing import Any

from spikeinterface.core import BaseRecording

from ._methods import NAMES, model_type, params_type
from .core.jobs import Job
from .core.storage import DESCRIPTION_FILE, read_model, reading
from .signal.periods import blind_periods


def fit(sorter_name: str, recording: BaseRecording, **params: Any) -> Any:
    """Learn a recording's units, to find them later in this or other recordings.

    Parameters
    ----------
    sorter_name : "pseudosorter", "rt_sort" or "cusp"
    recording
        Any SpikeInterface recording, also one in memory. It need not be filtered.
    **params
        The same as for ``run_sorter``; see ``get_sorter_params_description``.

    Returns
    -------
    model
        With ``sort(recording)``, ``update(recording)``, ``save(folder)`` and, for RT-Sort, ``stream()``.
    """
    settings = params_type(sorter_name).resolve(params)
    method = model_type(sorter_name)
    method._check(recording, settings)
    model, source = method._fit(recording, settings, blind=blind_periods(recording, settings), job=Job(settings))
    model._keep_for_sorting(source)
    return model


def load_model(folder: str | Path) -> Any:
    """Open a saved model, or the model in a folder that ``run_sorter`` wrote. Nothing in it is run as code."""
    folder = Path(folder).expanduser()
    if (folder / "sorter_output").is_dir():
        folder = folder / "sorter_output" / "model"
    description, arrays = read_model(folder, NAMES)
    with reading(folder / DESCRIPTION_FILE):
        return model_type(description["kind"])._load(description, arrays)
