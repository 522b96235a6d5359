"""The steps of following, from tick to tick. `Follower.tick` lists them."""

import numpy as np

from ...signal.cleaning.frames import FRAME_MS
from ...signal.cleaning.large_peaks import LOBE_RATIO, MAX_RIVALS, RIVAL_UM, SAME_SPIKE_FRAMES
from ...signal.geometry import Layout
from ...signal.history import History
from ...signal.motion.locate import MIN_PEAK_SIZE
from ...signal.motion.tracker import TICK_S
from ...signal.peaks import Peaks, sizes_if_largest
from ..matching.matcher import Matcher
from ..matching.state import join_spikes
from ..window import Window
from .learner import LOOK_S, Learner
from .shifted import Mover, MovingTemplate

# The slower steps take turns with those of motion and cleaning, so that no block is held up by more than one.
_TICKS_PER_LOOK = round(LOOK_S / TICK_S)
_LOOKING_TICK = 4

# Chosen. A failing channel this close changes a peak's footprint, which would pass for another cell's.
_SOUND_UM = 80.0
_MAX_SOUND_CHANNELS = 14


class Follower:
    """For one matcher, from its first sample on."""

    def __init__(
        self, matcher: Matcher, layout: Layout, window: Window, *, mover: Mover | None, learner: Learner | None
    ) -> None:
        rules = matcher.rules
        self._matcher = matcher
        self._mover = mover
        self._learner = learner
        self._rivals = layout.neighbours(RIVAL_UM, MAX_RIVALS)
        self._must_be_sound = layout.neighbours(_SOUND_UM, _MAX_SOUND_CHANNELS)
        self._same_spike = window.samples(SAME_SPIKE_FRAMES * FRAME_MS)
        self._tick_samples = round(TICK_S * window.rate_hz / rules.hop) * rules.hop
        self._ticks = 0
        self._turns = 0  # the ticks that had time for the slower steps
        self.room = self._tick_samples  # what may be taken in before the next tick
        self.carried: list[int] = []  # templates that now lie on other channels; the caller empties it

        # A peak is looked at once its waveform is whole, and the spikes around it are final.
        self._after = max(window.length - window.before, rules.settle + (0 if learner is None else learner.reach))
        self._kept = self._after + (window.before if learner is None else learner.samples_before)
        self._was_masked = np.zeros(len(layout), bool)
        self._peaks = [Peaks(times=np.empty(0, np.int64), channels=np.empty(0, np.int64), sizes=np.empty(0))]
        self._spike_parts: list[np.ndarray] = []

    def history(self, *, least_rows: int) -> History:
        """For the filtered signal. The caller fills it, and hands it to each tick."""
        return History(max(self._kept, least_rows), room=self._tick_samples)

    def take_in(self, *, samples: int, flags: np.ndarray | None, peaks: Peaks, spikes: np.ndarray) -> None:
        """A block's flags and peaks, and the FINAL_SPIKEs that the matcher returned for it."""
        if len(peaks.times):
            self._peaks.append(peaks)
        if flags is not None:
            self._was_masked |= flags.any(axis=0)
        if self._learner is not None and len(spikes):
            self._spike_parts.append(spikes)
        self.room -= samples

    def _take_clear_peaks(self, filtered: np.ndarray, origin: int) -> Peaks:
        """Those that are due, and no part of a larger spike.

        Their times are rows of `filtered`, whose first has the number `origin`.
        """
        peaks = Peaks(*map(np.concatenate, zip(*self._peaks)))
        is_due = peaks.times < origin + len(filtered) - self._after
        self._peaks = [peaks.select(~is_due)]
        due = peaks.select(is_due & (peaks.sizes >= MIN_PEAK_SIZE) & ~self._was_masked[peaks.channels])
        due = due._replace(times=due.times - origin)
        self._was_masked[:] = False
        sizes = sizes_if_largest(filtered, due.times, due.channels, self._rivals, self._same_spike, 1.0)
        return due.select((sizes > 0) & (sizes < LOBE_RATIO * due.sizes))

    def _follow_motion(self, mover: Mover, filtered: np.ndarray, peaks: Peaks) -> None:
        middle = self._ticks * self._tick_samples + self._tick_samples // 2  # of the next tick
        if mover.tracker.tick(filtered, peaks, sample=middle):
            self.carried += mover.move(self._matcher)

    def _seek_new_cells(
        self, learner: Learner, filtered: np.ndarray, peaks: Peaks, origin: int
    ) -> list[MovingTemplate]:
        shifts_um = np.zeros(len(self._rivals)) if self._mover is None else self._mover.tracker.shifts_um
        spikes = join_spikes(self._spike_parts)
        self._spike_parts.clear()
        peaks = peaks.select((self._matcher.bank.weights[self._must_be_sound[peaks.channels]] == 1).all(axis=1))
        unexplained = learner.unexplained(peaks, spikes, self._matcher.bank, origin=origin)
        learner.keep(unexplained, filtered, origin=origin, shifts_um=shifts_um)

        if self._turns % _TICKS_PER_LOOK != _LOOKING_TICK:
            return []
        cells = learner.finish_look()
        if not cells:  # otherwise the next look must know of them
            learner.start_look(self._matcher, shifts_um)
        elif self._mover is not None:
            for cell in cells:
                self._mover.add(cell)
        return cells

    def tick(self, history: History) -> list[MovingTemplate]:
        """Call it when there is no more room. The cells that it returns must be added to the matcher."""
        self._ticks += 1
        self.room = self._tick_samples
        filtered = history.last(self._kept + self._tick_samples)
        origin = self._ticks * self._tick_samples - len(filtered)
        peaks = self._take_clear_peaks(filtered, origin)
        if self._matcher.is_behind:  # these peaks are passed over, and the steps come later
            self._spike_parts = self._spike_parts[-1:]
            return []
        self._turns += 1
        if self._mover is not None:
            self._follow_motion(self._mover, filtered, peaks)
        return [] if self._learner is None else self._seek_new_cells(self._learner, filtered, peaks, origin)
