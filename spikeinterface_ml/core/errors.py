"""The error and the warning that users see."""


class InputError(ValueError):
    """A recording, parameter or file that cannot be used. The message gives the cause and the remedy."""


class SortingWarning(UserWarning):
    """Something was left out or is doubtful; the result is still usable."""
