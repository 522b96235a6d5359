"""A probe's signal from SpikeGLX's command server."""

import re
import time

import numpy as np
from probeinterface import Probe
from probeinterface.neuropixels_tools import build_neuropixels_probe

from ..core.errors import InputError, logger
from ..signal.checks import MAX_CHANNELS
from .source import MAX_BLOCK_S, MAX_STREAM_RATE_HZ, POLL_S, Block, LiveSource
from .spikeglx_link import DEFAULT_ADDRESS, ChannelCountError, Link, RefusedError, UnknownCommandError, read_samples

_IMEC = 2
_RETRY_S = 0.1
_IDLE_S = 0.3  # longer than a reading loop ever leaves the link alone; the server closes it after 10 s
_MAX_AHEAD_S = 60  # samples from further past the server's own count are a damaged reply
_CONTACT_WIDTH_UM = 12
_LINK_ERRORS = (OSError, ValueError, RefusedError)


class _GeometryError(ValueError):
    """The probe records other electrodes than at the start."""


def _fault_kind(error: Exception) -> str:
    kinds = {
        OSError: "dropped_connection",
        ChannelCountError: "wrong_channel_count",
        _GeometryError: "changed_electrodes",
        RefusedError: "refused_request",
    }
    return next((kind for error_type, kind in kinds.items() if isinstance(error, error_type)), "malformed_message")


def _add_sampling_order(probe: Probe) -> None:
    """Annotate when each channel is sampled, as probeinterface does for the probe of a SpikeGLX file."""
    try:
        facts = build_neuropixels_probe(probe.model_name).annotations
        # The counts of converters and of their turns, then the channels of each turn: (32,12)(0 1 24 25 ...)(2 3 ...
        _, *turns = re.findall(r"\((.*?)\)", facts["adc_sampling_table"])
        turn_of = {int(channel): turn for turn, channels in enumerate(turns) for channel in channels.split()}
        order = [turn_of[channel] for channel in probe.device_channel_indices]
    except KeyError:
        logger.warning("When the channels of %s are sampled is unknown. Update probeinterface.", probe.model_name)
        return
    probe.annotate_contacts(adc_sample_order=order)
    probe.annotate(
        num_channels_per_adc=len(turns),
        ap_sample_frequency_hz=facts["ap_sample_frequency_hz"],
        lf_sample_frequency_hz=facts["lf_sample_frequency_hz"],
    )


def _probe_of(lines: list[str], channels: int) -> Probe:
    """From the reply to GETGEOMMAP. A channel that is marked as unused, such as the reference, is not wired."""
    values = dict(line.split("=", 1) for line in lines if "=" in line)

    def of_channels(name: str) -> np.ndarray:
        return np.array([float(values[f"ch{channel}_{name}"]) for channel in range(channels)])

    used = np.flatnonzero(of_channels("u"))
    shanks = of_channels("s").astype(int)
    positions_um = np.c_[shanks * float(values["head_shankPitch"]) + of_channels("x"), of_channels("z")]
    probe = Probe(ndim=2, model_name=values.get("head_partNumber"))
    probe.set_contacts(
        positions_um[used], shapes="square", shape_params={"width": _CONTACT_WIDTH_UM}, shank_ids=shanks[used]
    )
    probe.set_device_channel_indices(used)
    _add_sampling_order(probe)
    return probe


class SpikeGLXSource(LiveSource):
    """The action-potential channels of one imec probe, from the present moment on, and that probe's geometry.

    Parameters
    ----------
    address
        Of the command server.
    probe_index
        Which imec probe.
    """

    def __init__(self, address: str = DEFAULT_ADDRESS, *, probe_index: int = 0) -> None:
        super().__init__()
        self._link = Link(address)
        self._probe_index = int(probe_index)
        self._stream = f"{_IMEC} {self._probe_index}"
        self._acquisition = 0
        self._knows_channels = False  # they are checked before each run's first fetch, and after each reconnection
        try:
            self._describe_stream()
            self._next = self._sample_count()
        except _LINK_ERRORS as error:
            message = self._why_unusable(address, error)
            self.close()
            raise InputError(message) from None
        self._max_samples = round(MAX_BLOCK_S * self.sampling_frequency) + 1
        self._channel_list = "".join(f"{channel}#" for channel in range(self.num_channels))

    def _why_unusable(self, address: str, error: Exception) -> str:
        if isinstance(error, OSError):
            return (
                f"SpikeGLX does not answer at {address} ({error}). Start it, and enable the server under Options, "
                "Command Server Settings."
            )
        if isinstance(error, UnknownCommandError):
            return f"SpikeGLX at {address} is too old ({error}). Install a release from 2024 or later."
        try:
            self._link.close()
            if self._link.ask("ISRUNNING") == "0":
                return f"SpikeGLX answers at {address}, but no run is going. Start a run."
        except _LINK_ERRORS:
            pass
        return f"SpikeGLX at {address} has no running probe {self._probe_index} ({error}). Check the probe's number."

    def _describe_stream(self) -> None:
        self.sampling_frequency = float(self._link.ask(f"GETSTREAMSAMPLERATE {self._stream}"))
        self.num_channels = self._channel_count()
        if not (0 < self.sampling_frequency < MAX_STREAM_RATE_HZ and 0 < self.num_channels <= MAX_CHANNELS):
            raise ValueError(f"it reports {self.sampling_frequency:g} Hz and {self.num_channels} channels")
        channels = range(self.num_channels)
        self.channel_names = [f"AP{channel}" for channel in channels]
        volts = np.array([float(self._link.ask(f"GETSTREAMI16TOVOLTS {self._stream} {index}")) for index in channels])
        if np.all((volts > 0) & (volts < 1)):
            self.microvolts_per_unit = volts * 1e6
        self._places = self._ask_geometry()
        try:
            self.probe = _probe_of(self._places, self.num_channels)
        except (KeyError, ValueError):
            self.probe = None
        if not self._places:
            logger.warning("This SpikeGLX is too old to tell its electrodes. Check yourself that they are the model's.")

    def _ask_geometry(self) -> list[str]:
        """No lines if the server is too old to know the command."""
        try:
            return sorted(self._link.ask_for_lines(f"GETGEOMMAP {self._probe_index}"))
        except UnknownCommandError:
            return []

    def _channel_count(self) -> int:
        return int(self._link.ask(f"GETSTREAMACQCHANS {self._stream}").partition(" ")[0])

    def _sample_count(self) -> int:
        """Each fetch starts with this, so it is what finds that the server has closed an idle link."""
        command = f"GETSTREAMSAMPLECOUNT {self._stream}"
        if self._link.is_open and self._link.idle_s > _IDLE_S:
            self._knows_channels = False
            try:
                return int(self._link.ask(command))
            except OSError:
                self._link.close()
        return int(self._link.ask(command))

    def _check_channels(self) -> None:
        channels = self._channel_count()
        if channels != self.num_channels:
            raise ChannelCountError(f"the probe now has {channels} channels, not {self.num_channels}")
        if self._ask_geometry() != self._places:
            raise _GeometryError("the probe now records other electrodes, which are not sorted")
        self._knows_channels = True

    def _follow_runs(self) -> int:
        """The server's count of samples, which is 0 between runs."""
        count = self._sample_count()
        if count == 0 and self._next > 0:
            self.faults.report("stopped_acquisition", "no run is going in SpikeGLX; waiting for the next")
        if count < self._next:
            self._acquisition += 1
            self._next = 0
        if self._next == 0:
            self._knows_channels = False
        return count

    def _fetch(self) -> Block | None:
        count = self._follow_runs()
        if count <= self._next:
            return None
        if not self._knows_channels:
            self._check_channels()
        try:
            reader = self._link.send(f"FETCH {self._stream} {self._next} {self._max_samples} {self._channel_list} 1")
            first, traces = read_samples(reader, self.num_channels, self._max_samples)
        except RefusedError as error:
            if "too late" not in str(error).lower():
                raise
            self._next = count  # the gap shows in the next block's number
            return None
        if not self._next <= first <= count + _MAX_AHEAD_S * self.sampling_frequency:
            raise ValueError(f"samples from {first} came where {self._next} was asked for")
        self._next = first + len(traces)
        # Over a slow link no fetch is ever empty, but a short one has caught up.
        return Block(self._acquisition, first, traces, waited=len(traces) < self._max_samples) if len(traces) else None

    def _recover_from(self, error: Exception, *, was_connected: bool) -> None:
        is_still_away = not was_connected and isinstance(error, OSError)
        if not is_still_away:
            self.faults.report(_fault_kind(error), f"{error}; reconnecting")
        self._link.close()  # where the next reply starts is no longer known
        self._knows_channels = False
        time.sleep(POLL_S if was_connected else _RETRY_S)

    def read(self, timeout_s: float) -> Block | None:
        deadline_s = time.perf_counter() + timeout_s
        while not self.finished:
            was_connected = self._link.is_open
            try:
                block = self._fetch()
            except _LINK_ERRORS as error:
                self._recover_from(error, was_connected=was_connected)
                block = None
            if block is not None or time.perf_counter() >= deadline_s:
                return block
            time.sleep(POLL_S)
        return None

    def skip_to_present(self) -> None:
        try:
            self._next = self._follow_runs()
        except _LINK_ERRORS as error:
            self._recover_from(error, was_connected=True)

    def close(self) -> None:
        super().close()
        self._link.close()
