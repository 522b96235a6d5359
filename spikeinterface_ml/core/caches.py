"""A place for compiled kernels. numba refuses to define a cached one unless it can write somewhere."""

import atexit
import os
import shutil
import sys
import tempfile
from pathlib import Path


def _can_write_in(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _has_a_place() -> bool:
    """numba tries the folder that the user names, then the package's own, then the user's cache."""
    named = os.environ.get("NUMBA_CACHE_DIR")
    if (named and _can_write_in(Path(named))) or _can_write_in(Path(__file__).parent / "__pycache__"):
        return True
    if sys.platform != "linux":
        return _can_write_in(Path(os.path.expanduser("~")))
    return _can_write_in(Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "numba")


def ensure_cache_folder() -> None:
    """With a read-only installation and home folder, each process compiles into a temporary folder of its own."""
    if _has_a_place():
        return
    folder = tempfile.mkdtemp(prefix="spikeinterface_ml_")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    os.environ["NUMBA_CACHE_DIR"] = folder
    if "numba" in sys.modules:
        sys.modules["numba"].config.reload_config()
