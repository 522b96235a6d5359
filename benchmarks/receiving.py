"""What it costs to receive one of Open Ephys's messages: python benchmarks/receiving.py

The messages of 384 channels wait in a queue on this computer, and only the receiving thread's time counts. The plain
way, `recv_multipart` and `json.loads` for each message and nothing more, is measured in the same run.
"""

import json
import threading
import time

import numpy as np
import zmq
from measure import print_row

from spikeinterface_ml.live import OpenEphysSource

CHANNELS, SAMPLES, RATE_HZ = 384, 150, 30_000.0
BLOCKS, RUNS = 100, 7


def send(publisher: zmq.Socket, blocks: range) -> None:
    for block in blocks:
        for channel in range(CHANNELS):
            content = {"stream": "ProbeA-AP", "channel_num": channel, "channel_name": f"CH{channel + 1}"}
            content |= {"num_samples": SAMPLES, "sample_num": block * SAMPLES, "sample_rate": RATE_HZ}
            header = {"message_num": block * CHANNELS + channel + 1, "type": "data", "content": content}
            header |= {"data_size": 4 * SAMPLES, "timestamp": round(1000 * time.time())}
            publisher.send_multipart([b"DATA\0", json.dumps(header, indent=2).encode(), bytes(4 * SAMPLES)])


def microseconds_for_each_message() -> tuple[float, float]:
    """Ours, and the plain way's."""
    with zmq.Context() as context, context.socket(zmq.XPUB) as publisher, context.socket(zmq.SUB) as plain:
        publisher.hwm = plain.hwm = 0
        address = f"127.0.0.1:{publisher.bind_to_random_port('tcp://127.0.0.1')}"
        first_blocks = threading.Thread(target=lambda: (publisher.recv(), send(publisher, range(5))))
        first_blocks.start()
        with OpenEphysSource(address, heartbeat=False) as source:
            first_blocks.join()
            plain.subscribe(b"DATA")
            plain.connect(f"tcp://{address}")
            publisher.recv()
            source.skip_to_present()
            send(publisher, range(5, 5 + BLOCKS))
            time.sleep(0.5)
            start_s = time.thread_time()
            assert all(source.read(1) is not None for _ in range(BLOCKS))
            middle_s = time.thread_time()
            for _ in range(BLOCKS * CHANNELS):
                json.loads(plain.recv_multipart()[1])
            stop_s = time.thread_time()
    return 1e6 * (middle_s - start_s) / (BLOCKS * CHANNELS), 1e6 * (stop_s - middle_s) / (BLOCKS * CHANNELS)


if __name__ == "__main__":
    ours_us, plain_us = np.median([microseconds_for_each_message() for _ in range(RUNS)], axis=0).tolist()
    print_row("Ours (µs)", "Plain (µs)", "Ratio", "Share of a core, in blocks of 5 ms")
    print_row(ours_us, plain_us, ours_us / plain_us, ours_us * CHANNELS * RATE_HZ / SAMPLES / 1e6)
