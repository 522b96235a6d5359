"""The three BaseSorter classes. The work is done by the same models as in `fit`."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting
from spikeinterface.sorters.basesorter import BaseSorter

from .._methods import model_type, params_type
from .._version import __version__
from ..core.errors import InputError
from ..core.releases import load_sorting
from . import folders

_BLIND_FILE = "blind_periods.json"
EARLIER_MODEL_FOLDER = "earlier_model"  # if it is there, that model is updated


class _Sorter(BaseSorter):
    handle_multi_segment = True
    gpu_capability = "nvidia-optional"
    installation_mesg = "Install spikeinterface-ml from its source folder with: pip install ."

    @classmethod
    def is_installed(cls) -> bool:
        return True

    @classmethod
    def get_sorter_version(cls) -> str:
        return __version__

    @classmethod
    def use_gpu(cls, params: dict[str, Any]) -> bool:
        return params.get("device", "auto") != "cpu"

    @classmethod
    def _dynamic_params(cls) -> tuple[dict[str, Any], dict[str, str]]:
        params = params_type(cls.sorter_name)
        descriptions = {name: field.description for name, field in params.model_fields.items()}
        return params().model_dump(mode="json"), descriptions

    @classmethod
    def initialize_folder(
        cls, recording: BaseRecording, output_folder: Any, verbose: bool, remove_existing_folder: bool
    ) -> Path:
        if not (recording.check_serializability("json") or recording.check_serializability("pickle")):
            raise InputError("run_sorter needs a recording on disk. Save it first, or use spikeinterface_ml.fit.")
        folder = Path(output_folder or f"{cls.sorter_name}_output").resolve()
        if folder.exists():
            if not (remove_existing_folder and folder.is_dir()):
                raise InputError(
                    f"Folder {folder} already exists. Choose another, or pass remove_existing_folder=True."
                )
            folders.set_aside(folder)
        try:
            return super().initialize_folder(recording, folder, verbose, remove_existing_folder=False)
        except BaseException:
            folders.put_back(folder, keep_failed=False)
            raise

    @classmethod
    def set_params_to_folder(
        cls, recording: BaseRecording, output_folder: Any, new_params: dict[str, Any], verbose: bool
    ) -> dict[str, Any]:
        from ..signal.periods import blind_periods

        folder = Path(output_folder)
        try:
            params = params_type(cls.sorter_name).resolve(new_params)
            model_type(cls.sorter_name)._check(recording, params)
            # Now, because a start time that was set in memory does not survive SpikeInterface's dump.
            (folder / "sorter_output" / _BLIND_FILE).write_text(json.dumps(blind_periods(recording, params).tolist()))
            values = params.model_dump(mode="json")
            cls._dump_params(recording, folder, values, verbose)
        except BaseException:
            folders.put_back(folder, keep_failed=False)
            raise
        return values

    @classmethod
    def _setup_recording(cls, recording: BaseRecording, sorter_output_folder: Path, params: Any, verbose: bool) -> None:
        """The traces are read where they are."""

    @classmethod
    def run_from_folder(cls, output_folder: Any, raise_error: bool, verbose: bool = False) -> float | None:
        folder = Path(output_folder)
        try:
            run_time = super().run_from_folder(folder, raise_error, verbose)
        except BaseException:
            folders.put_back(folder, keep_failed=True)
            raise
        # With raise_error=False the caller reads the folder next, and must not be handed the earlier result.
        if run_time is not None:
            folders.drop_earlier(folder)
        return run_time

    @classmethod
    def _run_from_folder(cls, sorter_output_folder: Path, params: dict[str, Any], verbose: bool) -> None:
        from .._api import load_model
        from ..core.jobs import Job
        from ..core.storage import whole_folder

        recording = cls.load_recording_from_folder(sorter_output_folder.parent, with_warnings=False)
        settings = params_type(cls.sorter_name).checked(params)
        blind = np.array(json.loads((sorter_output_folder / _BLIND_FILE).read_text()), np.int64).reshape(-1, 3)
        job = Job(settings)
        earlier = sorter_output_folder / EARLIER_MODEL_FOLDER
        fit = load_model(earlier)._update if earlier.is_dir() else model_type(cls.sorter_name)._fit
        model, source = fit(recording, settings, blind=blind, job=job)
        model.save(sorter_output_folder / "model", overwrite=True)
        sorting = model._sort(source, settings, job)
        with whole_folder(sorter_output_folder / "sorting") as scratch:
            sorting.save(folder=scratch, overwrite=True)
        lines = [f"{name}: {seconds:.2f} s" for name, seconds in job.stage_seconds.items()] + job.notes
        # SpikeInterface reads this back in the system's encoding.
        log = sorter_output_folder / f"{cls.sorter_name}.log"
        log.write_text("\n".join(lines) + "\n", encoding="ascii", errors="backslashreplace")
        if verbose:
            print(*lines, sep="\n")

    @classmethod
    def _get_result_from_folder(cls, sorter_output_folder: Path) -> BaseSorting:
        return load_sorting(Path(sorter_output_folder) / "sorting")


class PseudoSorterSorter(_Sorter):
    sorter_name = "pseudosorter"
    sorter_description = "PseudoSorter (Brockhoff et al. 2025): single electrodes, tetrodes and sparse arrays."


class RTSortSorter(_Sorter):
    sorter_name = "rt_sort"
    sorter_description = "RT-Sort (van der Molen et al. 2024): dense arrays, offline or live, on a CPU."

    @classmethod
    def use_gpu(cls, params: dict[str, Any]) -> bool:
        """Only the paper's network runs in torch."""
        from ..rt_sort.detector import SHIPPED, Detector
        from ..rt_sort.detector_files import read_detector

        detector = read_detector(Path(params.get("detector") or SHIPPED))
        return not isinstance(detector, Detector) and super().use_gpu(params)


class CUSPSorter(_Sorter):
    sorter_name = "cusp"
    sorter_description = "CUSP (Bao et al. 2025): complex spikes of cerebellar Purkinje cells."
