"""Making a source's blocks look like the recording that the model was fitted on."""

from collections.abc import Sequence

import numpy as np
from spikeinterface.core import BaseRecording

from ..core.errors import InputError, logger
from ..signal.calibration import Calibration
from ..signal.checks import is_other_rate
from ..signal.recalibration import same_channels
from .replay import ReplaySource
from .source import LiveSource

_MAX_MISPLACEMENT_UM = 100  # maps of one bank differ by tens of µm in their origins, and banks lie hundreds apart


def _columns_by_name(source: LiveSource, calibration: Calibration) -> np.ndarray | None:
    """A file's reader may put the stream before a name, as in imec0.ap#AP7."""
    names = source.channel_names or []
    wanted = [str(channel_id).rpartition("#")[2] for channel_id in calibration.channel_ids]
    if len(set(names)) < len(names) or set(wanted).isdisjoint(names):
        return None
    missing = [name for name in wanted if name not in names]
    if missing:
        raise InputError(
            f"The stream has some of the model's channels, but lacks {missing[:8]}. Stream those too or, if they only "
            "have other names, give their places with --stream-channels (in Python, `channels`)."
        )
    return np.array([names.index(name) for name in wanted])


def _columns_by_number(source: LiveSource, calibration: Calibration) -> np.ndarray | None:
    """A calibration's channel ids, and a binary file's, are their places among all the channels."""
    ids = np.array(calibration.channel_ids)
    return ids if 0 <= ids.min() <= ids.max() < source.num_channels else None


def _columns_of_replay(recording: BaseRecording, calibration: Calibration) -> np.ndarray:
    known = np.flatnonzero(np.isin(recording.channel_ids.astype(str), np.array(calibration.channel_ids, str)))
    if len(known) < len(calibration.channel_ids):
        return same_channels(calibration, recording)  # which names the difference
    return known[same_channels(calibration, recording.select_channels(recording.channel_ids[known]))]


def _columns_given(channels: Sequence[int], source: LiveSource, calibration: Calibration) -> np.ndarray:
    count = len(calibration.channel_ids)
    if not (len(channels) == len(set(channels)) == count and set(channels) <= set(range(source.num_channels))):
        raise InputError(
            f"Name {count} different channels of the stream, from 0 to {source.num_channels - 1}: one for each of the "
            "model's, in the model's order."
        )
    return np.array(channels, int)


def _find_columns(source: LiveSource, calibration: Calibration) -> np.ndarray:
    """Where each of the model's channels is in the source's blocks."""
    count = len(calibration.channel_ids)
    if isinstance(source, ReplaySource):
        return _columns_of_replay(source.recording, calibration)
    has_names = isinstance(calibration.channel_ids[0], str)
    columns = _columns_by_name(source, calibration) if has_names else _columns_by_number(source, calibration)
    if source.num_channels == count:
        return columns if has_names and columns is not None else np.arange(count)
    if columns is None or source.num_channels < count:
        source.faults.report("wrong_channel_count", f"{source.num_channels} for a model of {count}")
        raise InputError(
            f"The source has {source.num_channels} channels and the model {count}. Stream the channels that the model "
            "was fitted on, say which they are with --stream-channels (in Python, `channels`), or calibrate anew."
        )
    left_out = np.setdiff1d(np.arange(source.num_channels), columns)
    logger.warning("The model does not use these channels of the stream, counted from 0: %s", left_out.tolist())
    return columns


def _check_rate(source: LiveSource, calibration: Calibration) -> None:
    if is_other_rate(source.sampling_frequency, calibration.rate_hz):
        raise InputError(
            f"The source runs at {source.sampling_frequency:g} Hz and the model at {calibration.rate_hz:g} Hz. "
            "Calibrate anew."
        )


def _check_geometry(source: LiveSource, calibration: Calibration, columns: np.ndarray) -> None:
    if source.probe is None or not calibration.has_probe or calibration.fingerprint in source._calibrations:
        return
    recorded_um = np.full((source.num_channels, 2), np.nan)
    recorded_um[source.probe.device_channel_indices] = source.probe.contact_positions
    recorded_um = recorded_um[columns]
    fitted_um = np.array(calibration.positions_um)[:, :2]
    misplaced = np.flatnonzero(np.linalg.norm(recorded_um - fitted_um, axis=1) > _MAX_MISPLACEMENT_UM)
    if len(misplaced):
        first = misplaced[0]
        raise InputError(
            f"The model was fitted on another bank of electrodes: {len(misplaced)} channels lie elsewhere, such as "
            f"channel {columns[first]}, at {recorded_um[first].tolist()} µm now and at {fitted_um[first].tolist()} in "
            "the model. Select the model's electrodes on the rig, or calibrate anew. If only the two maps' origins "
            "differ, add --no-check-geometry (in Python, check_geometry=False)."
        )


def _declared_factors(source: LiveSource, calibration: Calibration, columns: np.ndarray) -> np.ndarray | None:
    """From the source's units to the model's; None if they are the same, or unknown."""
    if source.microvolts_per_unit is None or calibration.microvolts_per_unit is None:
        return None
    factors = (source.microvolts_per_unit[columns] / calibration.microvolts_per_unit).astype(np.float32)
    factors[np.isnan(factors)] = 1
    return None if np.allclose(factors, 1) else factors


class Adapter:
    """Undeclared units are left to the stream, which watches the gain throughout."""

    def __init__(
        self, source: LiveSource, calibration: Calibration, *, channels: Sequence[int] | None, check_geometry: bool
    ) -> None:
        if channels is None:
            columns = _find_columns(source, calibration)
        else:
            columns = _columns_given(channels, source, calibration)
        _check_rate(source, calibration)
        if check_geometry:
            _check_geometry(source, calibration, columns)
        self._columns = None if np.array_equal(columns, np.arange(source.num_channels)) else columns
        self._factors = _declared_factors(source, calibration, columns)

    def __call__(self, traces: np.ndarray) -> np.ndarray:
        if self._columns is not None:
            traces = traces.take(self._columns, axis=1)
        return traces if self._factors is None else traces * self._factors
