"""Servers on loopback that speak the wire formats of Open Ephys and SpikeGLX, with faults on request.

    python stand_ins.py openephys|spikeglx TRACES.npy RATE_HZ [FAULT]

Each prints its port, plays int16 traces at their true speed from the first client on, and exits soon after.
Sample numbers start at FIRST_SAMPLE. The fault happens at FAULT_S.
"""

import json
import socket
import sys
import time

import numpy as np
import zmq

FIRST_SAMPLE, FAULT_S, SKIPPED, MICROVOLTS = 7_000_000, 1.5, 5000, 0.25


def open_ephys(traces, rate_hz, fault):
    def bind(port):
        context = zmq.Context()
        publisher = context.socket(zmq.XPUB)
        publisher.hwm = 0
        publisher.bind(f"tcp://127.0.0.1:{port}")
        return context, publisher

    context, publisher = bind("*")
    print(port := publisher.last_endpoint.decode().split(":")[-1], flush=True)
    if not publisher.poll(60_000):
        return
    start_s, sample, number, shift, rng = time.perf_counter(), 0, 0, FIRST_SAMPLE, np.random.default_rng(0)
    while sample < len(traces):
        now = fault if sample >= FAULT_S * rate_hz else None
        fault = None if now else fault
        if now == "skip":
            sample += SKIPPED
        elif now == "restart":
            number, shift = 0, -sample
        elif now == "drop":
            context.destroy(200)
            time.sleep(0.2)
            context, publisher = bind(port)
        block = traces[sample : sample + int(rng.integers(60, 140))] * np.float32(MICROVOLTS)
        time.sleep(max(0, start_s + (sample + len(block)) / rate_hz - time.perf_counter()))
        publisher.send_multipart(
            [b"EVENT\x00", json.dumps({"message_num": (number := number + 1), "type": "event"}).encode()]
        )
        for channel in range(block.shape[1] + (now == "channels")):
            content = {
                "stream": "probe",
                "channel_num": 2 * channel,
                "channel_name": f"CH{channel}",
                "num_samples": len(block),
                "sample_num": sample + shift,
                "sample_rate": rate_hz,
            }
            header = {
                "message_num": (number := number + 1),
                "type": "data",
                "content": content,
                "data_size": 4 * len(block),
                "timestamp": round(1000 * time.time()),
            }
            values = block[:, channel % block.shape[1]].tobytes()
            if now == "malformed" and channel == 0:
                publisher.send_multipart([b"DATA\x00", b"{not json", values])
                publisher.send_multipart([b"DATA\x00", json.dumps(header).encode(), values[:-3]])
                publisher.send_multipart(
                    [b"DATA\x00", json.dumps({**header, "content": {**content, "sample_num": 10**12}}).encode(), values]
                )
            if not (now == "lose" and channel == 3):
                publisher.send_multipart([b"DATA\x00", json.dumps(header).encode(), values])
        sample += len(block)
    context.destroy(5000)


def spikeglx(traces, rate_hz, fault):
    server = socket.create_server(("127.0.0.1", 0))
    server.settimeout(60)
    print(server.getsockname()[1], flush=True)
    start_s, shift, oldest, channels = None, FIRST_SAMPLE, 0, traces.shape[1]
    while True:
        connection = server.accept()[0]
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        start_s = start_s or time.perf_counter()
        with connection, connection.makefile("rb") as lines:
            for line in lines:
                name, kind, _, *arguments = line.decode().split()
                assert kind == "2"
                count = min(int((time.perf_counter() - start_s) * rate_hz), len(traces))
                now = fault if name == "FETCH" and count >= FAULT_S * rate_hz else None
                fault = None if now else fault
                if now == "drop":
                    break
                shift, oldest = -count if now == "restart" else shift, count if now == "skip" else oldest
                if name != "FETCH":
                    answers = {
                        "SAMPLERATE": rate_hz,
                        "SAMPLECOUNT": count + shift,
                        "ACQCHANS": f"{channels} {channels} 1",
                        "I16TOVOLTS": MICROVOLTS / 1e6,
                    }
                    connection.sendall(f"{answers[name.removeprefix('GETSTREAM')]}\nOK\n".encode())
                elif not oldest <= (first := int(arguments[0]) - shift) <= count:
                    time.sleep(SKIPPED / rate_hz * (now == "skip"))
                    oldest += SKIPPED * (now == "skip")
                    connection.sendall(b"ERROR FETCH: Too late.\n")
                else:
                    wanted = [int(channel) for channel in arguments[2].split("#")[:-1]][
                        : -1 if now == "channels" else None
                    ]
                    block = traces[first : min(first + int(arguments[1]), count), wanted]
                    header = (
                        "BINARY_DATA ?"
                        if now == "malformed"
                        else f"BINARY_DATA {len(wanted)} {len(block)} uint64({first + shift})"
                    )
                    connection.sendall(header.encode() + b"\n" + block.astype("<i2").tobytes() + b"OK\n")
                    if now in ("malformed", "channels"):
                        break


if __name__ == "__main__":
    {"openephys": open_ephys, "spikeglx": spikeglx}[sys.argv[1]](
        np.load(sys.argv[2]), float(sys.argv[3]), (sys.argv[4:] or [None])[0]
    )
