"""SpikeGLX. A run's gates and triggers are the segments of one stream; another run, or CatGT's copy, is another."""

import re
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from ...core.errors import InputError
from ..streams import Stream
from .readers import reader_of
from .spikeglx_files import SpikeGLXFiles, read_meta

_FILE_NAME = re.compile(r"(?P<run>.+)_g(?P<gate>\d+)_t(?P<trigger>\d+)\.(imec\d*\.(ap|lf)|nidq|obx\d*\.obx)\.meta")
_CHANNEL_SETTINGS = ("imroTbl", "snsSaveChanSubset", "imDatPrb_sn")  # segments must agree in these


class _File(NamedTuple):
    meta: Path
    stream: str
    run: str
    order: tuple[int, int] | None  # its gate and trigger; None for a file that was joined, exported or renamed
    settings: str

    @staticmethod
    def at(meta: Path) -> "_File":
        info = read_meta(meta)
        settings = str([info["meta"].get(name) for name in _CHANNEL_SETTINGS])
        parts = _FILE_NAME.fullmatch(meta.name)
        if parts is None:
            return _File(meta, info["stream_name"], run=_stem(meta), order=None, settings=settings)
        order = (int(parts["gate"]), int(parts["trigger"]))
        return _File(meta, info["stream_name"], run=parts["run"], order=order, settings=settings)


def _stem(meta: Path) -> str:
    return re.sub(r"(\.(imec\d*\.(ap|lf)|nidq|obx\d*\.obx))?\.meta$", "", meta.name)


def _metas_in(folder: Path) -> list[Path]:
    metas = sorted(folder.rglob("*.meta"))
    return [meta for meta in metas if meta.with_suffix(".bin").exists() and not meta.name.startswith(".")]


def _are_segments(files: list[_File]) -> bool:
    """Not if the channels were changed between gates, or if two days' runs have one name."""
    return len({file.settings for file in files}) == 1 and len({file.order for file in files}) == len(files)


def _by_part(files: list[_File], folder: Path) -> dict[tuple[str, str], list[_File]]:
    """The files of each part and stream, in order of time."""
    by_run = defaultdict(list)
    for file in files:
        by_run[file.run, file.stream].append(file)
    parts = {}
    for (run, stream), members in by_run.items():
        if _are_segments(members):
            parts[run, stream] = sorted(members, key=lambda file: file.order or (0, 0))
            continue
        for file in members:
            parts[file.meta.with_name(_stem(file.meta)).relative_to(folder).as_posix(), stream] = [file]
    return parts


def _is_whole_folder(files: list[_File], in_folder: list[_File]) -> bool:
    """Whether SpikeInterface's reader, which takes all that is in a folder, would give just these files."""
    return (
        all(file.order is not None and file.run == files[0].run for file in in_folder)
        and {file.order for file in in_folder} == {file.order for file in files}
        and sum(file.stream == files[0].stream for file in in_folder) == len(files)
    )


def _open(files: list[_File], folder: Path, options: dict[str, Any]) -> Any:
    reader = reader_of("spikeglx", options)
    try:
        if _is_whole_folder(files, [_File.at(meta) for meta in _metas_in(folder)]):
            return reader(folder, stream_id=files[0].stream, **options)
    except Exception:  # a neighbour is damaged, or another stream lacks a segment
        pass
    return SpikeGLXFiles([str(file.meta) for file in files], use_names_as_ids=options.get("use_names_as_ids", False))


def streams(path: Path, options: dict[str, Any]) -> list[Stream]:
    """Of a folder; or of one file, without its neighbours."""
    reader_of("spikeglx", options)
    folder = path if path.is_dir() else path.parent
    metas = _metas_in(folder) if path.is_dir() else [path.with_suffix(".meta")]
    if not metas or not metas[0].with_suffix(".bin").exists():
        raise InputError(f"{path} lacks the .bin file that goes with its .meta. If it is compressed, unpack it first.")
    parts = _by_part([_File.at(meta) for meta in metas], folder)
    has_several = len({part for part, _ in parts}) > 1
    return [
        Stream(stream, partial(_open, files, folder, options), part=part if has_several else "")
        for (part, stream), files in sorted(parts.items())
    ]
