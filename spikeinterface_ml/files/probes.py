"""Finding the probe that a user names, and attaching it to a recording."""

import re
import warnings
from pathlib import Path
from typing import TypeAlias

import numpy as np
import probeinterface
from probeinterface import Probe, ProbeGroup
from spikeinterface.core import BaseRecording

from ..core.errors import InputError, SortingWarning
from ..core.releases import wired_channels
from .probe_files import TABLE_SUFFIXES, read_probe

ProbeChoice: TypeAlias = str | Path | Probe | ProbeGroup
_LIBRARY_NAME = re.compile(r"(?P<maker>[a-z][\w-]*)[/:\\](?P<model>\w[\w.+-]*)", re.IGNORECASE)
_FILE_SUFFIXES = (".json", ".prb", ".mat", *TABLE_SUFFIXES)


def _from_library(maker: str, model: str) -> Probe:
    try:
        return probeinterface.get_probe(maker.lower(), model)
    except (OSError, ValueError) as error:
        raise InputError(
            f"{maker}/{model} is no file, and could not be fetched from probeinterface's library ({error}). Check the "
            "name. The first use needs the internet; without it, copy the probe's .json file and give its path."
        ) from None


def _named(name: str) -> Probe | ProbeGroup:
    path = Path(name).expanduser()
    if path.exists() or path.suffix.lower() in _FILE_SUFFIXES:
        return read_probe(path)
    in_library = _LIBRARY_NAME.fullmatch(name)
    if in_library is None:
        raise InputError(
            f"{name} is not a file. Check the path, or name a probe of probeinterface's library with its maker, "
            "such as cambridgeneurotech/ASSY-156-P-1."
        )
    return _from_library(in_library["maker"], in_library["model"])


def _wired(probe: Probe | ProbeGroup, pathway: str) -> ProbeGroup:
    group = _as_group(probe)
    try:
        (wired,) = (member.copy() for member in group.probes)
        wired.wiring_to_device(pathway)
    except Exception:
        raise InputError(
            f"The wiring {pathway!r} is unknown, or does not fit this probe. "
            f"The known ones are: {', '.join(probeinterface.get_available_pathways())}."
        ) from None
    return _as_group(wired)


def find_probe(choice: ProbeChoice | None, *, wiring: str | None = None) -> Probe | ProbeGroup | None:
    if choice is None:
        if wiring is not None:
            raise InputError("--wiring connects a probe to the headstage. Give the --probe too.")
        return None
    probe = choice if isinstance(choice, Probe | ProbeGroup) else _named(str(choice))
    if wiring is not None:
        return _wired(probe, wiring)
    if probe is not choice and isinstance(probe, Probe):
        message = (
            f"The library does not know how {choice} is wired, so its contacts are taken to be in the order of the "
            "channels. Most headstages mix that order, which spoils the sorting: give --wiring, or a wired probe file."
        )
        warnings.warn(message, SortingWarning, stacklevel=1)
    return probe


def _as_group(probe: Probe | ProbeGroup) -> ProbeGroup:
    if isinstance(probe, ProbeGroup):
        return probe
    group = ProbeGroup()
    group.add_probe(probe.copy())
    group.probes[0].device_channel_indices = probe.device_channel_indices  # a copy has no wiring
    return group


def attach_probe(recording: BaseRecording, probe: Probe | ProbeGroup) -> BaseRecording:
    """The channels that the probe is wired to, with it attached. An unwired probe follows the channel order."""
    group = _as_group(probe)
    count = recording.get_num_channels()
    if any(member.device_channel_indices is None for member in group.probes):
        contacts = group.get_contact_count()
        if contacts != count:
            raise InputError(f"The probe has {contacts} contacts and no wiring, for {count} channels. Add the wiring.")
        group.set_global_device_channel_indices(np.arange(count))
    wiring = np.concatenate([member.device_channel_indices for member in group.probes])
    connected = wiring[wiring >= 0]
    if wiring.max() >= count or len(set(connected)) < len(connected):
        raise InputError(
            f"The probe must be wired to distinct channels from 0 to {count - 1}; it has up to {wiring.max()}."
        )
    return wired_channels(recording, group)
