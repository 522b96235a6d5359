"""The last rows of a signal that arrives in pieces."""

import numpy as np


class Rolling:
    """Keeps `kept` rows before the newest piece, which may have up to `room`. Small, so that it stays in the cache."""

    def __init__(self, *, kept: int, room: int, channels: int, dtype: type = np.float32, fill: float = 0) -> None:
        self._kept = kept
        self._values: np.ndarray = np.full((kept + room, channels), fill, dtype)
        self._stop = kept

    def append(self, piece: np.ndarray) -> np.ndarray:
        """Returns a view of the kept rows and the piece."""
        if piece.itemsize > self._values.itemsize:
            self._values = self._values.astype(piece.dtype)
        start = self._stop
        if start + len(piece) > len(self._values):
            self._values[: self._kept] = self._values[start - self._kept : start]
            start = self._kept
        self._stop = start + len(piece)
        self._values[start : self._stop] = piece
        return self._values[start - self._kept : self._stop]

    def last(self, rows: int) -> np.ndarray:
        return self._values[self._stop - rows : self._stop]
