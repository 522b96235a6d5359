"""`live`: sort a stream, publish the spikes and save them."""

import shutil
import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..core.errors import InputError
from ..files.probes import read_probe
from ..files.recordings import Reader
from . import options

if TYPE_CHECKING:
    from ..live.source import LiveSource


def _connect(name: str, address: str | None, reader: Reader, speed: float) -> "LiveSource":
    from .. import live as sources

    where: dict[str, Any] = {} if address is None else {"address": address}
    if name == "openephys":
        return sources.OpenEphysSource(**where, stream=reader.stream)
    if name == "spikeglx":
        if not (index := (reader.stream or "0").removeprefix("imec").removesuffix(".ap")).isdigit():
            raise InputError(f"For SpikeGLX, --stream is the probe's number, such as 0, not {reader.stream!r}.")
        return sources.SpikeGLXSource(**where, probe_index=int(index))
    if name == "lsl":
        return sources.LSLSource(reader.stream, hostname=address)
    if not Path(name).exists():
        raise InputError(f"{name!r} is neither a recording nor one of openephys, spikeglx and lsl.")
    return sources.ReplaySource(reader.open(Path(name)), speed=speed)


def _show(status: dict[str, Any]) -> None:
    rates_hz = status["rates_hz"]
    busiest = ", ".join(
        f"#{unit} {rates_hz[unit]:.0f}" for unit in sorted(range(len(rates_hz)), key=lambda unit: -rates_hz[unit])[:3]
    )
    latency = (
        "-" if status["latency_ms"] is None else f"{status['latency_ms']:.1f} ms (99%: {status['latency_p99_ms']:.1f})"
    )
    faults = ", ".join(f"{name} {count}" for name, count in status["faults"].items()) or "no drops"
    lost = f" | lost units {status['lost_units']}" if status["lost_units"] else ""
    line = f"{status['sorted_s']:.1f} s | {sum(rates_hz):.0f} spikes/s ({busiest}) | latency {latency}"
    line += f" | lag {status['lag_ms']:.0f} ms | {faults}{lost}"
    if sys.stdout.isatty():
        print(f"\r\033[K{line[: shutil.get_terminal_size().columns - 1]}", end="", flush=True)
    else:
        print(line, flush=True)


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
    speed: Annotated[float, typer.Option(help="Of a replay.")] = 1.0,
    config: options.Config = None,
    overrides: options.Overrides = None,
    format: options.Format = None,
    stream: options.StreamName = None,
    probe: options.ProbeFile = None,
    rate: options.Rate = None,
    channels: options.Channels = None,
    dtype: options.DataType = None,
) -> None:
    """Sort a live stream with RT-Sort. What was sorted is saved as it goes."""
    from .._api import load_model
    from ..core.storage import check_free
    from ..live import LiveSorter, calibrate
    from ..live.publisher import SpikePublisher
    from ..rt_sort.params import RTSortParams

    settings = options.read_settings(config, overrides)
    if model is not None and settings:
        raise InputError("--config and --set apply to calibration, and --model is already fitted. Leave one out.")
    RTSortParams.resolve(settings)
    check_free(output)
    SpikePublisher(publish).close()  # a busy port should not show up only after calibration
    fitted = None if model is None else load_model(model)
    layout = None if probe is None or Path(source).exists() else read_probe(probe)
    with _connect(source, address, Reader(format, stream, probe, rate, channels, dtype), speed) as connected:
        if fitted is None:
            print(f"Calibrating on {calibrate_s:g} s of {connected.num_channels} channels", flush=True)
            fitted = calibrate(connected, calibrate_s, probe=layout, **{"n_jobs": -1, **settings})
        sorter = LiveSorter(
            connected,
            fitted,
            folder=output,
            publish=publish,
            stale_ms=stale_ms,
            max_lag_s=max(3, stale_ms / 1000),
            follow_drift=False if freeze else None,
        )
        for stop_signal in (signal.SIGINT, signal.SIGTERM):
            signal.signal(stop_signal, lambda *_: sorter.stop())
        print(f"Sorting {len(fitted.unit_ids)} units; spikes are published on {sorter.address}", flush=True)
        status = sorter.run(duration_s=duration_s, on_status=_show)
    print(f"\n{status['spikes']} spikes are in {output / 'sorting'}. Faults: {status['faults'] or 'none'}")
