"""Running torch without side effects, and moving weights in and out of it."""

import threading
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from .errors import InputError
from .storage import Arrays

MAX_CHECKPOINT_BYTES = 256 * 2**20
_global_state = threading.RLock()


def choose_device(name: str) -> torch.device:
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    device = torch.device(name)
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise InputError(f"device={name!r}, but torch finds no such CUDA device. Use device='auto' or 'cpu'.")
    return device


@contextmanager
def torch_threads(count: int = 1) -> Iterator[None]:
    """Results depend on the number of threads, so it is fixed, and the caller's is put back."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """For building torch's own layers, which draw from its global generator."""
    with _global_state, torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


def weights_of(network: torch.nn.Module) -> Arrays:
    return {name: value.detach().cpu().numpy().copy() for name, value in network.state_dict().items()}


def set_weights(network: torch.nn.Module, arrays: Arrays) -> None:
    network.load_state_dict({name: torch.tensor(array) for name, array in arrays.items()})


def read_checkpoint(path: Path, stand_ins: Sequence[Any] = ()) -> Any:
    """Unpickle tensors, containers and the given inert classes; anything else is refused and nothing is run."""
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_CHECKPOINT_BYTES:
            raise InputError(f"{path} unpacks to more than the limit of {MAX_CHECKPOINT_BYTES >> 20} MB.")
        damaged = archive.testzip()
        if damaged is not None:
            raise ValueError(f"the checksum of {damaged} is wrong")
    allowed = {name for _, name in stand_ins}
    with _global_state:
        foreign = set(torch.serialization.get_unsafe_globals_in_checkpoint(path)) - allowed
        if foreign:
            raise InputError(f"{path} refers to {sorted(foreign)[:5]}, which the authors' networks do not. Not loaded.")
        with torch.serialization.safe_globals(list(stand_ins)):
            return torch.load(path, map_location="cpu", weights_only=True)
