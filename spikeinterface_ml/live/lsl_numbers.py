"""Sample numbers from LSL's time stamps.

A chunk is stamped when it is pushed, so a late push looks like lost samples. But a late sender then catches up, whereas
after a loss all stamps stay late. Late samples are held back until that shows.
"""

import numpy as np

from .source import Block

_STEADY_S = 0.25  # chosen: samples that stay equally late for this long follow a loss
_MAX_HELD_S = 2.0
_CATCHING_UP_SHARE = 0.02  # of real time; a sender that gains less is not catching up
_CLOCK_DRIFT = 0.05  # a loss is a jump; a sender that falls behind by less than this share is only slow
_RESTART_S = 1.0  # stamps that go back by more are from another clock


class SampleNumbers:
    def __init__(self, rate_hz: float, *, gap_s: float) -> None:
        self._rate_hz = rate_hz
        self._gap_s = gap_s
        self._acquisition = 0
        self._next = 0  # the number of the first held sample, if none was lost
        self._origin_s: float | None = None  # the stamp of sample 0, going by the least delayed samples
        self._last_stamp_s = -np.inf
        self._held: list[np.ndarray] = []
        self._held_stamps = np.empty(0)

    def restart(self) -> list[Block]:
        """Returns what was still held."""
        blocks = self.flush()
        self._acquisition += 1
        self._next = 0
        self._origin_s = None
        self._last_stamp_s = -np.inf
        return blocks

    def _origins_s(self) -> np.ndarray:
        """The origin that each held sample implies."""
        return self._held_stamps - (self._next + np.arange(len(self._held_stamps))) / self._rate_hz

    def _release(self, count: int, *, waited: bool) -> Block:
        assert self._origin_s is not None
        drifted_s = self._origin_s + _CLOCK_DRIFT * count / self._rate_hz
        self._origin_s = min(drifted_s, self._origins_s()[:count].min())
        traces = np.concatenate(self._held)
        block = Block(self._acquisition, self._next, traces[:count], waited)
        self._held = [traces[count:]] if count < len(traces) else []
        self._held_stamps = self._held_stamps[count:]
        self._next += count
        return block

    def _on_time(self, *, waited: bool) -> list[Block]:
        """All up to the last sample that is not late."""
        assert self._origin_s is not None
        on_time = np.flatnonzero(self._origins_s() <= self._origin_s + self._gap_s)
        return [self._release(int(on_time[-1]) + 1, waited=waited)] if len(on_time) else []

    def _is_steadily_late(self) -> bool:
        held_s = len(self._held_stamps) / self._rate_hz
        if held_s < _STEADY_S:
            return False
        earlier, later = np.array_split(self._origins_s()[-round(_STEADY_S * self._rate_hz) :], 2)
        return held_s >= _MAX_HELD_S or earlier.min() - later.min() < _CATCHING_UP_SHARE * _STEADY_S / 2

    def _after_loss(self) -> list[Block]:
        assert self._origin_s is not None
        least_late_s = self._origins_s().min()
        self._next += round((least_late_s - self._origin_s) * self._rate_hz)
        self._origin_s = self._origins_s().min()
        return self._on_time(waited=False)

    def add(self, traces: np.ndarray, stamps: np.ndarray, *, waited: bool) -> list[Block]:
        """Returns the blocks whose numbers are now known."""
        steps_back = np.flatnonzero(
            np.diff(stamps, prepend=self._last_stamp_s) < -_RESTART_S - len(stamps) / self._rate_hz
        )
        if len(steps_back):
            cut = steps_back[0]
            before = self.add(traces[:cut], stamps[:cut], waited=waited) if cut else []
            return before + self.restart() + self.add(traces[cut:], stamps[cut:], waited=waited)
        if self._origin_s is None:
            self._origin_s = stamps[0]
        waited = waited and not self._held
        self._last_stamp_s = stamps[-1]
        self._held.append(traces)
        self._held_stamps = np.r_[self._held_stamps, stamps]
        blocks = self._on_time(waited=waited)
        return blocks + self._after_loss() if self._is_steadily_late() else blocks

    def flush(self) -> list[Block]:
        """Where no more samples come to decide it, those that are held count as following a loss."""
        blocks = []
        while self._held:
            blocks += self._after_loss()
        return blocks
