"""Act whenever a chosen unit fires, and measure the delay end to end through the sockets.

    python examples/closed_loop.py

A second process stands in for a rig. It sends a simulated recording in Open Ephys's format at its true speed, and
listens for the commands that a stimulator would get. It times each from the moment the spike's trough was "recorded".
Everything stays on this computer. Needs the extra `live`.
"""

import argparse
import json
import multiprocessing
import time
from multiprocessing.connection import Connection

import numpy as np
import zmq

import spikeinterface_ml as ml

BLOCK_S, PLAYED_S = 0.001, 6.0


def rig(traces_uv: np.ndarray, rate_hz: float, pipe: Connection) -> None:
    context = zmq.Context()
    data, commands = context.socket(zmq.XPUB), context.socket(zmq.PULL)
    data.hwm = 0
    pipe.send([socket.bind_to_random_port("tcp://127.0.0.1") for socket in (data, commands)])
    data.poll(60_000)  # until the sorter subscribes
    size, number, delays_ms, start_s = round(BLOCK_S * rate_hz), 0, [], time.perf_counter()
    for first in range(0, len(traces_uv) - size, size):
        while True:  # listens at least once, even when the block is overdue
            if commands.poll(0):
                delays_ms.append(1000 * (time.perf_counter() - start_s - int(commands.recv()) / rate_hz))
            if time.perf_counter() >= start_s + (first + size) / rate_hz:
                break
            time.sleep(5e-5)
        for channel, values in enumerate(traces_uv[first : first + size].T):
            content = {
                "stream": "probe",
                "channel_num": channel,
                "num_samples": size,
                "sample_num": first,
                "sample_rate": rate_hz,
            }
            header = {"message_num": (number := number + 1), "type": "data", "content": content}
            data.send_multipart([b"DATA\x00", json.dumps(header).encode(), values.tobytes()])
    pipe.send(delays_ms)
    context.destroy(1000)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--stale-ms", type=float, default=50.0, help="older spikes give no stimulus (up to 3000)")
    stale_ms = parser.parse_args().stale_ms

    recording, _ = ml.simulation.dense_recording(16, 6, 20 + PLAYED_S, amplitudes_uv=(80, 250))
    rate_hz = recording.sampling_frequency
    baseline = recording.frame_slice(0, round(20 * rate_hz))
    model = ml.fit("rt_sort", baseline, progress_bar=False)
    counts = model.sort(baseline).count_num_spikes_per_unit()
    chosen = max(counts, key=counts.get)
    model.stream()  # compiles now, before the signal starts

    pipe, rig_pipe = multiprocessing.Pipe()
    traces_uv = recording.get_traces(start_frame=baseline.get_num_samples(), return_in_uV=True).astype("float32")
    process = multiprocessing.get_context("spawn").Process(target=rig, args=(traces_uv, rate_hz, rig_pipe), daemon=True)
    process.start()
    data_port, command_port = pipe.recv()

    with (
        zmq.Context() as context,
        context.socket(zmq.PUSH) as stimulator,
        ml.live.OpenEphysSource(f"127.0.0.1:{data_port}", heartbeat=False) as source,
    ):
        stimulator.linger = 0
        stimulator.connect(f"tcp://127.0.0.1:{command_port}")
        sorter = ml.live.LiveSorter(source, model, stale_ms=stale_ms)

        def act(spikes: np.ndarray) -> None:
            for sample in spikes["sample_index"][spikes["unit_index"] == chosen]:
                now = sorter.current_sample
                sorter.blank(now, now + round(0.003 * rate_hz))  # the stimulus's artefact must not be sorted
                stimulator.send(str(sample).encode())

        status = sorter.run(act, on_status=lambda _: sorter.stop() if pipe.poll() else None)
    delays_ms = pipe.recv()
    process.join()
    if not delays_ms:
        raise SystemExit(f"No spike was fresh enough: {status['faults']}. Close other programs, or raise --stale-ms.")
    median_ms, worst_ms = np.percentile(delays_ms, [50, 100])
    print(
        f"Unit {chosen}: {len(delays_ms)} stimuli, end to end {median_ms:.1f} ms (median), {worst_ms:.1f} ms at worst"
    )


if __name__ == "__main__":
    main()
