"""`live`: sort a stream, publish the spikes and save them."""

import shutil
import signal
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..core.errors import InputError
from ..core.outputs import Output
from ..files.configs import read_settings
from ..files.probes import find_probe
from ..files.recordings import Reader
from . import options
from .live_options import TriggerOptions, read_numbers

if TYPE_CHECKING:
    from ..live.source import LiveSource

_SHOWN_UNITS = 3
_MAX_LAG_S = 3
_CLEAR_LINE = "\r\033[K"


def _connect(name: str, reader: Reader, *, address: str | None, speed: float) -> "LiveSource":
    from .. import live as sources

    where: dict[str, Any] = {} if address is None else {"address": address}
    if name == "openephys":
        return sources.OpenEphysSource(**where, stream=reader.stream)
    if name == "spikeglx":
        index = (reader.stream or "0").removeprefix("imec").removesuffix(".ap")
        if not index.isdigit():
            raise InputError(f"For SpikeGLX, --stream is the probe's number, such as 0, not {reader.stream!r}.")
        return sources.SpikeGLXSource(**where, probe_index=int(index))
    if name == "lsl":
        return sources.LSLSource(reader.stream, hostname=address)
    if not Path(name).exists():
        raise InputError(f"{name!r} is neither a recording nor one of openephys, spikeglx and lsl.")
    return sources.ReplaySource(reader.open(Path(name)), speed=speed)


def _status_line(status: dict[str, Any]) -> str:
    rates_hz = status["rates_hz"]
    busiest = sorted(range(len(rates_hz)), key=lambda unit: -rates_hz[unit])[:_SHOWN_UNITS]
    busiest_rates = ", ".join(f"#{unit} {rates_hz[unit]:.0f}" for unit in busiest)
    latency = "-"
    if status["latency_ms"] is not None:
        latency = f"{status['latency_ms']:.1f} ms (99%: {status['latency_p99_ms']:.1f})"
    parts = [
        f"{status['sorted_s']:.1f} s",
        f"{sum(rates_hz):.0f} spikes/s ({busiest_rates})",
        f"latency {latency}",
        f"lag {status['lag_ms']:.0f} ms",
        ", ".join(f"{name} {count}" for name, count in status["faults"].items()) or "no drops",
    ]
    if status["pulses"]:
        parts.append(f"{status['pulses']} pulses")
    if status["lost_units"]:
        parts.append(f"lost units {status['lost_units']}")
    if status["new_units"]:
        parts.append(f"new units {[unit['unit_index'] for unit in status['new_units']]}")
    return " | ".join(parts)


def _show(status: dict[str, Any]) -> None:
    line = _status_line(status)
    if sys.stdout.isatty():
        print(f"{_CLEAR_LINE}{line[: shutil.get_terminal_size().columns - 1]}", end="", flush=True)
    else:
        print(line, flush=True)


@options.with_reader_options
def live(
    source: Annotated[str, typer.Argument(help="openephys, spikeglx, lsl, or the path of a recording to replay.")],
    model: Annotated[
        Path | None, typer.Option(help="A saved RT-Sort model. Without it, the first part of the stream is fitted.")
    ] = None,
    calibrate_s: Annotated[float, typer.Option(help="The length of that part.")] = 60.0,
    address: Annotated[
        str | None, typer.Option(help="HOST:PORT of the acquisition, or LSL's host name. Default: this computer.")
    ] = None,
    publish: Annotated[str, typer.Option(help="Where spikes are published.")] = "127.0.0.1:5570",
    output: Annotated[Path, typer.Option(help="A new folder for the sorting and the model.")] = Path("live_sorting"),
    duration_s: Annotated[
        float | None, typer.Option(min=0, help="Stop after this much signal. Default: at Ctrl-C.")
    ] = None,
    stale_ms: Annotated[float, typer.Option(help="Older spikes are saved, but published only as stale.")] = 50.0,
    freeze: Annotated[bool, typer.Option("--freeze", help="Do not let the units follow drift.")] = False,
    learn_units: Annotated[
        bool | None,
        typer.Option(help="Whether new cells become new units. Default: yes, unless --freeze is given."),
    ] = None,
    keep_up: Annotated[bool, typer.Option(help="Leave out the search for collisions during a backlog.")] = True,
    speed: Annotated[float, typer.Option(help="Of a replay.")] = 1.0,
    stream_channels: Annotated[
        str | None, typer.Option(help="The model's channels in the stream, such as 0-31, if their names do not tell.")
    ] = None,
    check_geometry: Annotated[bool, typer.Option(help="Refuse a model from another bank of electrodes.")] = True,
    trigger: Annotated[
        str | None, typer.Option(metavar="UNITS", help="Give a pulse when one of these units of --model fires.")
    ] = None,
    trigger_via: Annotated[str | None, typer.Option(help="openephys or spikeglx. Default: the source.")] = None,
    trigger_address: Annotated[
        str | None, typer.Option(help="HOST:PORT of Network Events, or of SpikeGLX if that is not the source.")
    ] = None,
    trigger_line: Annotated[
        str | None,
        typer.Option(help="Open Ephys's TTL line (default: 1), an NI line such as Dev1/port0/line2, or slot21/ao3."),
    ] = None,
    pulse_ms: Annotated[float, typer.Option(help="The least length of a pulse.")] = 1.0,
    min_interval_ms: Annotated[float, typer.Option(help="The least time from one pulse to the next.")] = 100.0,
    blank_ms: Annotated[float, typer.Option(help="Signal that is ignored after a pulse; 0 for none.")] = 5.0,
    config: options.Config = None,
    overrides: options.Overrides = None,
    *,
    reader: Reader,
) -> None:
    """Sort a live stream with RT-Sort. What was sorted is saved as it goes."""
    from .._api import load_model
    from ..live import LiveSorter, calibrate
    from ..live.publisher import SpikePublisher
    from ..live.recorder import LIVE_FOLDER
    from ..rt_sort.params import RTSortParams

    settings = read_settings(config, overrides)
    if model is not None and settings:
        raise InputError("--config and --set apply to calibration, and --model is already fitted. Leave one out.")
    if model is None and stream_channels is not None:
        raise InputError("--stream-channels are those of a --model. For calibration, choose channels with --probe.")
    channels = None if stream_channels is None else read_numbers(stream_channels, flag="--stream-channels")
    timing_ms = {"pulse_ms": pulse_ms, "min_interval_ms": min_interval_ms, "blank_ms": blank_ms}
    pulsing = TriggerOptions(trigger, via=trigger_via, address=trigger_address, line=trigger_line, timing_ms=timing_ms)
    RTSortParams.resolve(settings)
    SpikePublisher(publish).close()  # a busy port should not show up only after calibration
    fitted = None if model is None else load_model(model)
    is_replay = Path(source).exists()  # then the reader attaches the probe
    if reader.gain is not None and not is_replay:
        raise InputError("--gain is for a replayed recording. A live source states its own units.")
    probe = None if is_replay else find_probe(reader.probe, wiring=reader.wiring)
    with ExitStack() as connections:
        with Output(output, LIVE_FOLDER):  # reserved, until the sorter takes it over
            pulses = pulsing.connect(connections, fitted, source=source, address=address)
            connected = connections.enter_context(_connect(source, reader, address=address, speed=speed))
            if fitted is None:
                print(f"Calibrating on {calibrate_s:g} s of {connected.num_channels} channels", flush=True)
                fitted = calibrate(connected, calibrate_s, probe=probe, **{"n_jobs": -1, **settings})
        sorter = LiveSorter(
            connected,
            fitted,
            folder=output,
            publish=publish,
            stale_ms=stale_ms,
            max_lag_s=max(_MAX_LAG_S, stale_ms / 1000),
            follow_drift=False if freeze else None,
            learn_units=learn_units,
            keep_up=keep_up,
            channels=channels,
            check_geometry=check_geometry,
            trigger=pulses,
        )
        for stop_signal in (signal.SIGINT, signal.SIGTERM):
            signal.signal(stop_signal, lambda *_: sorter.stop())
        print(f"Sorting {len(fitted.unit_ids)} units; spikes are published on {sorter.address}", flush=True)
        status = sorter.run(duration_s=duration_s, on_status=_show)
    print(f"\n{status['spikes']} spikes are in {output / 'sorting'}. Faults: {status['faults'] or 'none'}")
    if pulses is not None:
        print(f"{status['pulses']} pulses are in {output / 'pulses.csv'}")
