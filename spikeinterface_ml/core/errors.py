"""The error, the warning and the live faults that users see."""

import logging
from collections import Counter

logger = logging.getLogger("spikeinterface_ml")


class InputError(ValueError):
    """A recording, parameter or file that cannot be used. The message gives the cause and the remedy."""


class SortingWarning(UserWarning):
    """Something was left out or is doubtful; the result is still usable."""


class Faults(Counter[str]):
    """Counts of what went wrong. The first of each kind is also logged."""

    def report(self, kind: str, detail: str, count: int = 1) -> None:
        if kind not in self:
            logger.warning("%s: %s", kind.replace("_", " "), detail)
        self[kind] += count


def last_error_line(error: BaseException) -> str:
    """The cause, out of the whole traceback that SpikeInterface puts into its own errors."""
    for line in reversed(str(error).splitlines()):
        if line.strip() and "You can inspect the runtime" not in line:
            return line.strip()
    return type(error).__name__
