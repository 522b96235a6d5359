"""The last rows of a signal that arrives in blocks."""

import numpy as np


class History:
    """Puts the last `rows` of the earlier blocks before each new one. They are moved only once in `room` new rows."""

    def __init__(self, rows: int, *, room: int, fill: float = 0) -> None:
        self.rows = rows
        self._room = room
        self._fill = fill
        self._values = np.empty((0, 0))  # the first block gives the width and the type
        self._stop = rows

    def prepend_to(self, block: np.ndarray) -> np.ndarray:
        """Returns a view, which the next call may overwrite."""
        if not len(self._values):
            self._values = np.full((self.rows + self._room, block.shape[1]), self._fill, block.dtype)
        if block.itemsize > self._values.itemsize:
            self._values = self._values.astype(block.dtype)
        if self._stop + len(block) > len(self._values):
            self._make_room(len(block))
        start = self._stop
        self._stop += len(block)
        self._values[start : self._stop] = block
        return self._values[start - self.rows : self._stop]

    def last(self, rows: int) -> np.ndarray:
        """At most those that were kept at the last move, and all since."""
        return self._values[self._stop - rows : self._stop]

    def _make_room(self, room: int) -> None:
        kept = self.last(self.rows)
        if self.rows + room > len(self._values):
            self._values = np.empty((self.rows + room, kept.shape[1]), kept.dtype)
        self._values[: self.rows] = kept
        self._stop = self.rows
