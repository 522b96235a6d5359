"""The three BaseSorter classes. The work is done by the same models as in `fit`."""

import threading
import time
from pathlib import Path
from typing import Any

from spikeinterface.core import BaseRecording, BaseSorting
from spikeinterface.sorters.basesorter import BaseSorter, SpikeSortingError

from .._methods import model_type, params_type
from .._version import __version__
from ..core.errors import InputError
from ..core.outputs import Output
from ..core.params import CPU_NAMES, SorterParams
from ..core.releases import load_sorting, without_provenance_warning
from .folders import LOG_FILE, SORTER_FOLDER, logged

# `run_sorter` hands its arguments over in several calls, and would have each of them write into the folder. Here they
# are only noted, so that the last call can do it all under one lock, and leave an earlier result alone meanwhile.
_request = threading.local()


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
        return params.get("device", "auto") not in CPU_NAMES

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
        _request.overwrite = remove_existing_folder
        return Path(output_folder or f"{cls.sorter_name}_output").expanduser().resolve()

    @classmethod
    def set_params_to_folder(
        cls, recording: BaseRecording, output_folder: Any, new_params: dict[str, Any], verbose: bool
    ) -> dict[str, Any]:
        settings = params_type(cls.sorter_name).resolve(new_params)
        model_type(cls.sorter_name)._check(recording, settings)
        _request.recording, _request.settings = recording, settings
        return settings.model_dump(mode="json")

    @classmethod
    def setup_recording(cls, recording: BaseRecording, output_folder: Any, verbose: bool) -> None:
        """The traces are read where they are."""

    @classmethod
    def run_from_folder(cls, output_folder: Any, raise_error: bool, verbose: bool = False) -> float | None:
        recording, _request.recording = _request.recording, None  # or its files would stay open
        start_s = time.perf_counter()
        option = "remove_existing_folder=True"
        with Output(output_folder, SORTER_FOLDER, overwrite=_request.overwrite, option=option) as output:
            output.check_spares(recording)
            try:
                lines = cls.sort_into(output.scratch, recording, _request.settings)
            except Exception as error:
                # Without an error, the caller would take an earlier result for this run's.
                if not raise_error and not (output.path / LOG_FILE).exists():
                    output.publish()
                    return None
                if isinstance(error, InputError | OSError):
                    raise
                raise SpikeSortingError(f"{type(error).__name__}: {error}") from error
            output.publish()
        if verbose:
            print(*lines, sep="\n")
        return time.perf_counter() - start_s

    @classmethod
    def sort_into(
        cls, scratch: Path, recording: BaseRecording, settings: SorterParams, *, earlier: Any = None
    ) -> list[str]:
        """Fit, or update the `earlier` model, and sort into an `Output`'s scratch folder. Returns the log's lines."""
        # Imported here, so that registering does not wait for numba.
        from ..core.jobs import Job
        from ..signal.periods import blind_periods

        super().initialize_folder(recording, scratch, verbose=False, remove_existing_folder=True)
        cls._dump_params(recording, scratch, settings.model_dump(mode="json"), verbose=False)
        results = scratch / "sorter_output"
        with logged(scratch, cls.sorter_name) as lines:
            if earlier is not None:
                earlier.save(results / "earlier_model")
            fit = model_type(cls.sorter_name)._fit if earlier is None else earlier._update
            job = Job(settings)
            model, source = fit(recording, settings, blind=blind_periods(recording, settings), job=job)
            sorting = model._sort(source, settings, job)
            model.save(results / "model")
            with without_provenance_warning():
                sorting.save(folder=results / "sorting")
            lines += [f"{name}: {seconds:.2f} s" for name, seconds in job.stage_seconds.items()] + job.notes
        return lines

    @classmethod
    def _get_result_from_folder(cls, sorter_output_folder: Path) -> BaseSorting:
        return load_sorting(Path(sorter_output_folder) / "sorting")


class PseudoSorterSorter(_Sorter):
    sorter_name = "pseudosorter"
    sorter_description = "PseudoSorter (Brockhoff et al. 2025): single electrodes, tetrodes and sparse arrays."


class RTSortSorter(_Sorter):
    sorter_name = "rt_sort"
    sorter_description = "RT-Sort (van der Molen et al. 2024): dense arrays, offline or live, on a CPU."


class CUSPSorter(_Sorter):
    sorter_name = "cusp"
    sorter_description = "CUSP (Bao et al. 2025): complex spikes of cerebellar Purkinje cells."
