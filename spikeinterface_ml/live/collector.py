"""Keeping Python's garbage collector from holding up the live loop."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

from ..core.turns import SharedContext


@contextmanager
def _passing_over_old_objects() -> Iterator[None]:
    if gc.get_freeze_count():  # the user's program has seen to it
        yield
        return
    gc.freeze()
    yield
    gc.unfreeze()


# A full collection visits every object of every loaded library, which takes about a tenth of a second.
short_collections = SharedContext(_passing_over_old_objects)
