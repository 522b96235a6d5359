"""The jobs of a batch: one for each recording, or for each of its streams or groups."""

import hashlib
import re
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from spikeinterface.core import BaseRecording

from ..core.errors import InputError
from ..files.recordings import Reader

_NOT_IN_FOLDER_NAMES = re.compile(r'[<>:"/\\|?*\x00-\x1f]')


@dataclass
class Task:
    name: str  # of its output folder
    path: Path
    recording: BaseRecording | None = None  # None if it could not be opened
    outcome: Literal["failed", "skipped", "sorted"] = "failed"
    message: str = ""


def _folder_name(text: str) -> str:
    return _NOT_IN_FOLDER_NAMES.sub("_", text)


@dataclass
class Tasks:
    reader: Reader
    split_by: str | None
    tasks: list[Task] = field(default_factory=list)
    passed_over: dict[str, str] = field(default_factory=dict)  # streams, with the reason

    def add(self, path: Path, name: str) -> None:
        try:
            contents = self.reader.contents(path)
            is_split = self.split_by == "stream"
            streams = self.reader.streams_to_sort(contents) if is_split else [self.reader.choose(contents)]
        except InputError as error:
            self.tasks.append(Task(name, path, message=str(error)))
            return
        for stream in contents.streams:
            if stream not in streams:
                self.passed_over[f"{path}, stream {stream.name}"] = stream.why_no_spikes or "not named by --stream"
        for stream in streams:
            stream_name = self._part_name(name, stream.name) if is_split else name
            try:
                self.tasks += self._tasks_of(self.reader.open_stream(contents, stream), path, stream_name)
            except InputError as error:
                self.tasks.append(Task(stream_name, path, message=str(error)))

    def _part_name(self, name: str, part: object) -> str:
        return f"{name}_{self.split_by}_{_folder_name(str(part))}"

    def _tasks_of(self, recording: BaseRecording, path: Path, name: str) -> list[Task]:
        if self.split_by in (None, "stream"):
            return [Task(name, path, recording)]
        if self.split_by not in recording.get_property_keys():
            raise InputError(f"The channels have no property {self.split_by!r}, only {recording.get_property_keys()}.")
        parts = recording.split_by(self.split_by)
        return [Task(self._part_name(name, value), path, part) for value, part in parts.items()]


def open_tasks(paths: list[Path], reader: Reader, *, split_by: str | None) -> Tasks:
    if not paths:
        raise InputError("No recording was named. Check the list.")
    stems = [path.stem.lower() for path in paths]
    tasks = Tasks(reader, split_by)
    for path in paths:
        name = _folder_name(path.stem)
        if stems.count(path.stem.lower()) > 1:
            name += "_" + hashlib.sha256(bytes(path)).hexdigest()[:8]
        tasks.add(path, name)
    shared = [name for name, count in Counter(task.name.lower() for task in tasks.tasks).items() if count > 1]
    if shared:
        raise InputError(f"Several jobs would get the folder {shared[0]!r}. Rename the recordings or their groups.")
    return tasks
