"""The one way in which results reach the disk, and the only code that removes an earlier one.

A run locks its output, writes into a hidden folder beside it, and moves the result into place once that is whole,
with a record of its files. A later run removes a file only if such a record shows it unchanged.
"""

import errno
import hashlib
import itertools
import json
import os
import shutil
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple, Self

from filelock import FileLock, Timeout
from spikeinterface.core import BaseRecording
from spikeinterface.core.core_tools import extractor_dict_iterator

from .errors import InputError, SortingWarning

_MAX_HASHED_BYTES = 2**26  # chosen: hashing a copy of the traces would take as long as writing it
_FULL_DISK_BYTES = 2**20  # file systems refuse writes a little before the last byte
# Records, locks, and what Finder and Explorer leave in any folder that they show.
_NOT_CONTENT = (".*.checksums.json", ".*.in-use", ".DS_Store", "._*", "Thumbs.db", "desktop.ini")


class Kind(NamedTuple):
    """What a result consists of."""

    name: str
    marker: str  # the file by which readers know it, which therefore arrives last and leaves first
    parts: tuple[str, ...] | None = None  # the names that it may take in its folder; None for all


def _record_name(kind_name: str) -> str:
    return f".{kind_name}.checksums.json"


def _is_content(entry: Path) -> bool:
    return not any(entry.match(pattern) for pattern in _NOT_CONTENT)


def _stamp(file: Path) -> str:
    """Changes when the file does."""
    status = file.lstat()
    if file.is_symlink() or not file.is_file() or status.st_size > _MAX_HASHED_BYTES:
        return f"{status.st_size} bytes, modified at {status.st_mtime_ns} ns"
    return hashlib.sha256(file.read_bytes()).hexdigest()


def _files_in(entries: Iterable[Path]) -> Iterator[Path]:
    """The content, at any depth. A link counts as a file, and is not followed."""
    for entry in entries:
        if entry.is_dir() and not entry.is_symlink():
            yield from _files_in(sorted(entry.iterdir()))
        elif _is_content(entry):
            yield entry


def _read_record(path: Path) -> set[tuple[Path, str]]:
    """Files with their stamps. A record that is missing or damaged vouches for none."""
    try:
        return {(path.parent / name, stamp) for name, stamp in json.loads(path.read_bytes()).items()}
    except (OSError, ValueError, AttributeError, TypeError):
        return set()


def _listed(paths: list[Path], *, within: Path) -> str:
    names = [path.relative_to(within).as_posix() for path in paths]
    return ", ".join(names if len(names) <= 4 else [*names[:3], f"and {len(names) - 3} more"])


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """The system releases the lock of a process that is killed."""
    lock_file = path.with_name(f".{path.name}.in-use")
    lock = FileLock(lock_file, thread_local=False)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise InputError(f"{path} is in use by another run. Wait for it, or choose another name.") from None
    try:
        yield
    finally:
        if os.name == "nt":  # which cannot remove a file that is open, here or in the next run
            lock.release()
        with suppress(OSError):
            lock_file.unlink()
        lock.release()


class Output:
    """A place for a result, locked for the length of a ``with`` block. Write into `scratch`, then `publish`.

    Entering refuses a place where the result could not go. Without a `kind`, the result is a single file,
    which is written as `scratch_file`. `option` is how a user asks to overwrite, if they can.
    """

    def __init__(
        self, path: str | Path, kind: Kind | None = None, *, overwrite: bool = False, option: str = ""
    ) -> None:
        self.path = Path(path).expanduser().resolve()
        if os.path.ismount(self.path):
            raise InputError(f"{self.path} is a whole drive. Choose a folder on it.")
        name = self.path.name
        self._kind = kind or Kind(name, marker=name, parts=(name,))
        self._folder = self.path if kind else self.path.parent
        self._overwrite = overwrite
        self._option = option
        self._record = _record_name(self._kind.name)
        # Beside the result, so that moving is renaming, and relative paths in the files stay right.
        self.scratch = self.path.with_name(f".{name}.being-written")
        self.scratch_file = self.scratch / name
        self._earlier = self.path.with_name(f".{name}.being-replaced")

    def __enter__(self) -> Self:
        with ExitStack() as cleanup:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            cleanup.enter_context(_locked(self.path))
            if self.path.is_dir():  # an export into it would belong to the earlier result
                for part in self._kind.parts or ():
                    cleanup.enter_context(_locked(self.path / part))
            self._undo_replacing()  # if the last run was killed in the midst of it
            shutil.rmtree(self.scratch, ignore_errors=True)
            self._check()
            cleanup.enter_context(self._scratch_folder())
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *error: Any) -> None:
        self._cleanup.__exit__(*error)

    @contextmanager
    def _scratch_folder(self) -> Iterator[None]:
        self.scratch.mkdir()
        try:
            yield
        except (OSError, RuntimeError) as error:
            # NumPy and HDF5 do not say why a write failed.
            if shutil.disk_usage(self.path.parent).free < _FULL_DISK_BYTES:
                raise OSError(errno.ENOSPC, f"No space left on the disk for {self.path}") from error
            raise
        finally:
            if not self._earlier.exists():  # or it is needed for undoing
                shutil.rmtree(self.scratch, ignore_errors=True)

    def _entries(self, folder: Path) -> list[Path]:
        """What belongs to a result in that folder, in the order of arrival: the records first and the marker last."""
        parts = self._kind.parts
        if parts is None:
            entries = list(folder.iterdir())
        else:
            names = {self._record, *parts, *map(_record_name, parts)}
            entries = [folder / name for name in names if os.path.lexists(folder / name)]
        return sorted(entries, key=lambda entry: (entry.name != self._record, entry.name == self._kind.marker, entry))

    def _check_unchanged(self) -> None:
        recorded = _read_record(self._folder / self._record)
        for part in self._kind.parts or ():  # an export that was added to a sorter's folder has its own record
            for record in (self._folder / _record_name(part), self._folder / part / _record_name(part)):
                recorded |= _read_record(record)
        files = list(_files_in(self._entries(self._folder)))
        protected = [file for file in files if not (os.access(file, os.W_OK) and os.access(file.parent, os.W_OK))]
        foreign = [file for file in files if (file, _stamp(file)) not in recorded] or protected
        if foreign:
            raise InputError(
                f"{self.path} is not replaced, since that would lose what was added, changed or write-protected after "
                f"it was written: {_listed(foreign, within=self._folder)}. Choose another name, or move that away."
            )

    def _is_free(self) -> bool:
        if self.path == self._folder and self.path.is_dir():
            return not any(map(_is_content, self.path.iterdir()))
        return not self.path.exists()

    def _check(self) -> None:
        if self._is_free():
            return
        has_record = (self._folder / self._record).is_file()
        if not self._overwrite:
            remedy = f", or replace it with {self._option}" if self._option and has_record else ""
            raise InputError(f"{self.path} already exists. Choose another name{remedy}.")
        if not has_record:
            raise InputError(
                f"{self.path} is not replaced, since no record shows it to be an earlier result of this kind that "
                "nobody has changed. Choose another name, or move it away yourself."
            )
        self._check_unchanged()

    def check_spares(self, recording: BaseRecording) -> None:
        """It may be the earlier result's copy of the signal."""
        if self._is_free() or not recording.check_serializability("json"):
            return
        items = extractor_dict_iterator(recording.to_dict(recursive=True))
        paths = [item.value for item in items if "path" in item.name and isinstance(item.value, str | Path)]
        for path in (Path(path).resolve() for path in paths):
            if any(map(path.is_relative_to, self._entries(self._folder))):
                raise InputError(
                    f"The recording {path} lies in the result that would be replaced. Choose another name."
                )

    def check_space(self, needed_bytes: int) -> None:
        """For a large result, so that a full disk shows before the work."""
        free_bytes = shutil.disk_usage(self.scratch).free
        if free_bytes < needed_bytes:
            sizes = f"{needed_bytes / 1e6:,.1f} MB are needed, and {free_bytes / 1e6:,.1f} MB are free"
            raise OSError(errno.ENOSPC, f"No space left on the disk for {self.path}: {sizes}")

    def publish(self) -> None:
        """Put what is in `scratch` in the earlier result's place. If that has become impossible, both are kept."""
        if not self._folder.exists():
            self.publish_under_a_free_name()
            return
        for file in self._write_record():  # a power cut must not take the new result, once the earlier is gone
            with file.open("ab") as opened:
                os.fsync(opened.fileno())
        try:
            self._check()  # again, since someone may have curated during the run
            self._replace()
        except (InputError, OSError) as error:  # Windows cannot move a file that a program has open
            raise InputError(f"The new result is in {self.publish_under_a_free_name()}. {error}") from None
        self._name_what_stays()

    def publish_under_a_free_name(self) -> Path:
        """As the folder `path`, or else with a number after its name. Nothing is replaced."""
        self._write_record()
        numbered = (self.path.with_name(f"{self.path.name}_{number}") for number in itertools.count(2))
        free = next(path for path in itertools.chain([self.path], numbered) if not os.path.lexists(path))
        return self.scratch.rename(free)

    def _write_record(self) -> list[Path]:
        files = list(_files_in(self._entries(self.scratch)))
        stamps = {file.relative_to(self.scratch).as_posix(): _stamp(file) for file in files}
        (self.scratch / self._record).write_text(json.dumps(stamps, indent=1))
        return files

    def _replace(self) -> None:
        self._earlier.mkdir()
        try:
            for entry in reversed(self._entries(self._folder)):
                entry.rename(self._earlier / entry.name)
            for entry in self._entries(self.scratch):
                entry.rename(self._folder / entry.name)
            self._earlier.rename(self.scratch / self._earlier.name)  # one step, after which there is no way back
        finally:
            self._undo_replacing()

    def _undo_replacing(self) -> None:
        """From any point of `_replace`, or of this method itself."""
        if not self._earlier.exists():
            return
        self._folder.mkdir(exist_ok=True)
        self.scratch.mkdir(exist_ok=True)
        new_parts_arrived = not (self.scratch / self._record).exists()
        if new_parts_arrived:
            self._check_unchanged()
            for entry in reversed(self._entries(self._folder)):
                entry.rename(self.scratch / entry.name)
        for entry in self._entries(self._earlier):
            if os.path.lexists(self._folder / entry.name):
                raise InputError(f"A run was killed while it replaced {self.path}. Move {self._earlier} away.")
            entry.rename(self._folder / entry.name)
        self._earlier.rmdir()

    def _name_what_stays(self) -> None:
        others = sorted(set(self.path.iterdir()) - set(self._entries(self.path))) if self.path.is_dir() else []
        others = [entry for entry in others if not entry.name.startswith(".")]
        if others:
            message = f"{self.path} has a new result. These were left as they are: {_listed(others, within=self.path)}."
            warnings.warn(message, SortingWarning, stacklevel=3)
