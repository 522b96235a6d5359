"""Models and weights, as folders of JSON and safetensors."""

import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from .._version import __version__
from .errors import InputError
from .migrations import FORMAT_VERSION, migrate
from .outputs import Kind, Output

DESCRIPTION_FILE = "model.json"
ARRAYS_FILE = "arrays.safetensors"
MODEL_FOLDER = Kind("model", marker=DESCRIPTION_FILE, parts=(DESCRIPTION_FILE, ARRAYS_FILE))
_MAX_BYTES = {DESCRIPTION_FILE: 64 * 2**20, ARRAYS_FILE: 8 * 2**30}
Arrays = dict[str, np.ndarray]


def write_whole(path: Path, data: bytes, sync: bool = True) -> None:
    scratch = path.with_name(f".{path.name}.partial")
    with scratch.open("wb") as file:
        file.write(data)
        file.flush()
        if sync:
            os.fsync(file.fileno())
    scratch.replace(path)


def write_model(
    folder: Path, kind: str, description: Mapping[str, Any], arrays: Arrays, *, overwrite: bool = False
) -> None:
    data = safetensors.numpy.save({name: np.array(array, order="C") for name, array in arrays.items()})
    header = {"format_version": FORMAT_VERSION, "kind": kind, "package_version": __version__}
    text = json.dumps({**header, "arrays_sha256": hashlib.sha256(data).hexdigest(), **description}, indent=1)
    with Output(folder, MODEL_FOLDER, overwrite=overwrite, option="overwrite=True") as output:
        write_whole(output.scratch / ARRAYS_FILE, data)
        write_whole(output.scratch / DESCRIPTION_FILE, text.encode() + b"\n")
        output.publish()


def _read_bytes(path: Path) -> bytes:
    if not path.is_file():
        raise InputError(f"{path} is missing. Name a folder that `save` or `train` wrote, such as sorter_output/model.")
    if path.stat().st_size > _MAX_BYTES[path.name]:
        raise InputError(f"{path} is larger than the limit of {_MAX_BYTES[path.name] >> 20} MB for such a file.")
    return path.read_bytes()


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a damaged or foreign file causes into one error that names it."""
    try:
        yield
    except Exception as error:
        names_the_file = isinstance(error, InputError) and str(path) in str(error)
        if names_the_file or isinstance(error, MemoryError):
            raise
        cause = f"{type(error).__name__}: {error!s:.300}"
        raise InputError(f"{path} is damaged or is not the expected kind of file ({cause}). Copy it again.") from None


def read_model(folder: Path, kinds: tuple[str, ...]) -> tuple[dict[str, Any], Arrays]:
    path = folder / DESCRIPTION_FILE
    with reading(path):
        description = json.loads(_read_bytes(path))
        version = description["format_version"]
        checksum = description["arrays_sha256"]
        if type(version) is not int or not 1 <= version <= FORMAT_VERSION:
            raise InputError(
                f"{path} has format_version {version!r:.20}, and this release reads up to {FORMAT_VERSION}. "
                "Upgrade spikeinterface-ml."
            )
        if description["kind"] not in kinds:
            raise InputError(f"{path} holds a {description['kind']!r:.40}, not one of {kinds}. Name another folder.")
    with reading(folder / ARRAYS_FILE):
        data = _read_bytes(folder / ARRAYS_FILE)
        if hashlib.sha256(data).hexdigest() != checksum:
            raise ValueError(f"its checksum differs from that in {DESCRIPTION_FILE}")
        arrays = safetensors.numpy.load(data)
        if not all(np.isfinite(array).all() for array in arrays.values()):
            raise ValueError("it holds values that are not numbers")
    with reading(path):
        migrate(description["kind"], description, arrays, version=version)
    return description, arrays


def nest(prefix: str, arrays: Mapping[str, np.ndarray]) -> Arrays:
    return {f"{prefix}.{name}": array for name, array in arrays.items()}


def unnest(prefix: str, arrays: Arrays) -> Arrays:
    return {name.removeprefix(f"{prefix}."): array for name, array in arrays.items() if name.startswith(f"{prefix}.")}


def expect(
    array: np.ndarray, dtype: Any, shape: tuple[int | None, ...], *, within: tuple[float, float] | None = None
) -> None:
    """Compiled kernels do not check their indices, so stored arrays are checked before they get there.

    None in `shape` allows any length.
    """
    fits = array.ndim == len(shape) and all(wanted in (None, found) for wanted, found in zip(shape, array.shape))
    if not fits or array.dtype != dtype:
        raise ValueError(f"expected an array of {np.dtype(dtype)} {shape}, found {array.dtype} {array.shape}")
    if within is None or not array.size:
        return
    low, high = within
    if not low <= array.min() <= array.max() <= high:
        raise ValueError(f"expected values from {low} to {high}, found {array.min()} to {array.max()}")
