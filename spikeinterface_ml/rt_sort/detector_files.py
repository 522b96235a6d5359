"""Finding, saving and loading detectors of either kind."""

from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from ..core.errors import InputError
from ..core.storage import Arrays, read_model, reading
from .detector import DETECTOR_KIND, SHIPPED, Detector
from .params import RTSortParams

if TYPE_CHECKING:
    from .paper.detector import PublishedDetector

AnyDetector: TypeAlias = "Detector | PublishedDetector"


def restore_detector(description: dict[str, Any], weights: Arrays) -> AnyDetector:
    if "window" not in description:
        return Detector(weights, description["stringent_threshold"], description["loose_threshold"])
    from .paper.detector import PublishedDetector  # only the paper's network needs torch

    names = {field.name for field in fields(PublishedDetector)} & set(description)
    return PublishedDetector(weights, **{name: description[name] for name in names})


def read_detector(folder: Path) -> AnyDetector:
    is_the_authors = (folder / "state_dict.pt").exists() or (folder / "init_dict.json").exists()
    if is_the_authors:
        from .paper.detector import load_published

        return load_published(folder)
    with reading(folder):
        return restore_detector(*read_model(folder, (DETECTOR_KIND,)))


def load_detector(params: RTSortParams, rate_hz: float) -> AnyDetector:
    folder = SHIPPED if params.detector is None else Path(params.detector)
    if not folder.is_dir():
        raise InputError(
            f"detector={params.detector!r} is not a folder. Name one that `train` wrote, or one with the authors' "
            "state_dict.pt and init_dict.json."
        )
    detector = read_detector(folder)
    if not isinstance(detector, Detector):
        detector.check_rate(rate_hz)
        detector = replace(detector, training_iqr_uv=params.training_iqr_uv or detector.training_iqr_uv)
    stringent = params.stringent_threshold or detector.stringent_threshold
    loose = params.loose_threshold or min(detector.loose_threshold, stringent)
    if loose > stringent:
        raise InputError(f"loose_threshold ({loose}) must not exceed stringent_threshold ({stringent}). Lower it.")
    return replace(detector, stringent_threshold=stringent, loose_threshold=loose)
