"""What all live sources have in common."""

import importlib
import re
from abc import ABC, abstractmethod
from collections import Counter
from types import ModuleType
from typing import Any, NamedTuple, Self

import numpy as np

from ..core.errors import InputError
from ..core.jobs import logger

MAX_SAMPLE_NUMBER = 2**53


class Block(NamedTuple):
    acquisition: int  # rises by one at each restart
    first_sample: int  # the acquisition's own number
    traces: np.ndarray  # (samples, channels); NaN where a channel's message was lost
    waited: bool  # nothing was queued ahead of it


class Faults(Counter[str]):
    """Counts of what went wrong. The first of each kind is also logged."""

    def report(self, kind: str, detail: str, count: int = 1) -> None:
        if kind not in self:
            logger.warning("%s: %s", kind.replace("_", " "), detail)
        self[kind] += count


def optional_module(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except (ImportError, RuntimeError) as error:  # pylsl raises RuntimeError without its library
        raise InputError(
            f"{name} could not be loaded ({error}). In the source folder, run: pip install '.[live]'"
        ) from None


def split_address(address: str) -> tuple[str, int]:
    match = re.fullmatch(r"(?:tcp://)?([\w.\-*]+):(\d{1,5})", address)
    if match is None or int(match[2]) > 65535:
        raise InputError(f"{address!r} is not an address. Write it like 127.0.0.1:5556.")
    return match[1], int(match[2])


class LiveSource(ABC):
    """A connected source. Close it, or use it in a ``with`` block."""

    sampling_frequency: float
    num_channels: int

    def __init__(self) -> None:
        self.faults = Faults()
        self.microvolts_per_unit: np.ndarray | None = None
        self.finished = False

    @abstractmethod
    def read(self, timeout_s: float) -> Block | None:
        """The next block, or None if there is none in time."""

    def skip_to_present(self) -> None:
        """Drop what arrived while nobody was reading."""
        while (block := self.read(0.05)) is not None and not block.waited:
            pass

    def close(self) -> None:
        self.finished = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self.close()
