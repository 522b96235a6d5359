"""Updating a model into a sorter's folder, which opens like one that `run_sorter` wrote."""

from pathlib import Path
from typing import Any

from spikeinterface.core import BaseRecording, BaseSorting
from spikeinterface.sorters import sorter_dict

from .plugins import EARLIER_MODEL_FOLDER


def run_update(
    model: Any, recording: BaseRecording, *, folder: Path, overwrite: bool, params: dict[str, Any]
) -> BaseSorting:
    """The steps of `run_sorter`, which has no way to pass a model."""
    settings = model._settings_for_update(recording, params)
    sorter = sorter_dict[model.sorter_name]
    folder = sorter.initialize_folder(recording, folder, verbose=False, remove_existing_folder=overwrite)
    sorter.set_params_to_folder(recording, folder, settings.model_dump(mode="json"), verbose=False)
    model.save(folder / "sorter_output" / EARLIER_MODEL_FOLDER)
    sorter.run_from_folder(folder, raise_error=True)
    return sorter.get_result_from_folder(folder)
