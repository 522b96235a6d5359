"""The error and the warning that users see."""


class InputError(ValueError):
    """A recording, parameter or file that cannot be used. The message gives the cause and the remedy."""


class SortingWarning(UserWarning):
    """Something was left out or is doubtful; the result is still usable."""


def last_error_line(error: BaseException) -> str:
    """The cause, out of the whole traceback that SpikeInterface puts into its own errors."""
    for line in reversed(str(error).splitlines()):
        if line.strip() and "You can inspect the runtime" not in line:
            return line.strip()
    return type(error).__name__
