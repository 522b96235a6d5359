"""Running torch without side effects, and moving weights in and out of it."""

import threading
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import torch

from .errors import InputError
from .storage import Arrays
from .turns import SharedContext

MAX_CHECKPOINT_BYTES = 256 * 2**20
_global_state = threading.RLock()


def choose_device(name: str) -> torch.device:
    """The name "auto" gives the CPU until the tests in tests/core/test_devices.py have passed on a GPU."""
    device = torch.device("cpu" if name == "auto" else name)
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise InputError(f"device={name!r}, but torch finds no such CUDA device. Use device='auto' or 'cpu'.")
    if device.type == "mps" and not torch.backends.mps.is_available():
        raise InputError("device='mps', but torch finds no Apple GPU. Use device='auto' or 'cpu'.")
    return device


@contextmanager
def _without_tf32() -> Iterator[None]:
    """It keeps 10 bits of each factor, which would move spikes across thresholds."""
    cuda, cudnn = torch.backends.cuda.matmul, torch.backends.cudnn
    before = cuda.allow_tf32, cudnn.allow_tf32
    cuda.allow_tf32 = cudnn.allow_tf32 = False
    try:
        yield
    finally:
        cuda.allow_tf32, cudnn.allow_tf32 = before


_full_precision = SharedContext(lambda: _without_tf32() if torch.cuda.is_available() else nullcontext())


@contextmanager
def torch_threads(count: int = 1) -> Iterator[None]:
    """Results depend on the number of threads and on the precision, so both are fixed, and the caller's put back."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        with _full_precision:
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
