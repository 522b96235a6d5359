"""What all live sources have in common."""

import importlib
import re
import time
from abc import ABC, abstractmethod
from types import ModuleType
from typing import Any, NamedTuple, Self

import numpy as np
from probeinterface import Probe

from ..core.errors import Faults, InputError

MAX_SAMPLE_NUMBER = 2**53
MAX_STREAM_RATE_HZ = 1e7  # more is a damaged header
READ_TIMEOUT_S = 0.1  # how long a loop waits for a block before it looks up
POLL_S = 0.0003  # for sources that must be asked for data
MAX_BLOCK_S = 0.05  # ... and the most that is asked for at once
_MAX_SKIPPING_S = 2.0  # a reader that is slower than its source would never reach the present


class Block(NamedTuple):
    acquisition: int  # rises by one at each restart
    first_sample: int  # the acquisition's own number
    traces: np.ndarray  # (samples, channels); NaN where a channel's message was lost
    waited: bool  # nothing was queued ahead of it

    @property
    def stop_sample(self) -> int:
        return self.first_sample + len(self.traces)


def optional_module(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except (ImportError, RuntimeError) as error:  # pylsl raises RuntimeError without its library
        raise InputError(
            f"{name} could not be loaded ({error}). In the source folder, run: pip install '.[live]'"
        ) from None


def milliseconds_until(deadline_s: float) -> int:
    return max(0, round(1000 * (deadline_s - time.perf_counter())))


def split_address(address: str) -> tuple[str, int]:
    match = re.fullmatch(r"(?:tcp://)?(?P<host>[\w.\-*]+):(?P<port>\d{1,5})", address)
    if match is None or int(match["port"]) > 65535:
        raise InputError(f"{address!r} is not an address. Write it like 127.0.0.1:5556.")
    return match["host"], int(match["port"])


class _Unreported(Faults):
    def report(self, kind: str, detail: str, count: int = 1) -> None:
        pass


class LiveSource(ABC):
    """A connected source. Close it, or use it in a ``with`` block."""

    sampling_frequency: float
    num_channels: int
    # Where the rig tells them.
    channel_names: list[str] | None = None
    probe: Probe | None = None

    def __init__(self) -> None:
        self.faults = Faults()
        self.microvolts_per_unit: np.ndarray | None = None  # NaN for a channel that has no such unit
        self.finished = False
        self._calibrations: set[str] = set()  # the fingerprints of those made on this source

    @property
    def long_block_ms(self) -> float | None:
        """Known only for Open Ephys, whose pulses depend on it."""
        return None

    @abstractmethod
    def read(self, timeout_s: float) -> Block | None:
        """The next block, or None if there is none in time."""

    def skip_to_present(self) -> None:
        """Drop what arrived while nobody was reading. A queue that overflowed meanwhile is no fault."""
        faults = self.faults
        self.faults = _Unreported()
        deadline_s = time.perf_counter() + _MAX_SKIPPING_S
        try:
            while time.perf_counter() < deadline_s:
                block = self.read(MAX_BLOCK_S)
                if block is None or block.waited:
                    return
        finally:
            self.faults = faults

    def close(self) -> None:
        self.finished = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self.close()
