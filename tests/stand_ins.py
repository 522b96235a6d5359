"""Servers on loopback that behave as Open Ephys and SpikeGLX do, with faults on request.

    python stand_ins.py openephys|spikeglx TRACES.npy OPTIONS_AS_JSON

Each prints its ports, and plays int16 traces at their true speed from the first client on. Sample numbers start at
FIRST_SAMPLE, and a fault happens at FAULT_S. Heartbeats and changes of a digital line are printed as lines of JSON.
"""

import json
import socket
import sys
import threading
import time
from dataclasses import dataclass

import numpy as np
import zmq

FIRST_SAMPLE, FAULT_S, SKIPPED, MICROVOLTS = 7_000_000, 1.5, 5000, 0.25
STOPPED_S = 0.5  # between two runs


@dataclass
class Options:
    rate_hz: float
    fault: str | None = None
    block_ms: float = 5  # Open Ephys's own default is 23
    delay_ms: float = 0.2  # of each of SpikeGLX's replies
    idle_s: float = 10  # after which SpikeGLX closes a link
    positions_um: list | None = None  # without them, SpikeGLX is one that knows no geometry
    unused: tuple = ()


class Rig:
    def __init__(self, traces, options):
        self.traces = traces
        self.options = options
        self.fault = options.fault
        self.start_s = None

    def sample_now(self):
        self.start_s = self.start_s or time.perf_counter()
        return int((time.perf_counter() - self.start_s) * self.options.rate_hz)

    def fault_at(self, sample):
        """Each happens once."""
        if sample < FAULT_S * self.options.rate_hz:
            return None
        fault, self.fault = self.fault, None
        return fault

    def tell(self, **facts):
        sample = FIRST_SAMPLE + (self.sample_now() if self.start_s else 0)
        sys.stdout.write(json.dumps({**facts, "sample": sample}) + "\n")
        sys.stdout.flush()


def open_ephys_header(number, *, channel, first_sample, samples, rate_hz, stream="probe"):
    content = {
        "stream": stream,
        "channel_num": channel,
        "channel_name": f"CH{channel + 1}",
        "num_samples": samples,
        "sample_num": first_sample,
        "sample_rate": rate_hz,
    }
    header = {"message_num": number, "type": "data", "content": content, "data_size": 4 * samples}
    return json.dumps(header | {"timestamp": round(1000 * time.time())}, indent=2).encode()


class OpenEphys(Rig):
    """Every second channel was chosen in the plugin, so their numbers have holes."""

    def bind(self, port):
        self.context = zmq.Context()
        self.publisher = self.context.socket(zmq.XPUB)
        self.publisher.hwm = 0
        self.publisher.bind(f"tcp://127.0.0.1:{port}")
        return int(self.publisher.last_endpoint.split(b":")[-1])

    def bind_with_next_port(self):
        while True:
            port = self.bind("*")
            listener = zmq.Context.instance().socket(zmq.REP)
            try:
                listener.bind(f"tcp://127.0.0.1:{port + 1}")
                return port, listener
            except zmq.ZMQError:
                self.context.destroy(0)

    def answer(self, replier, kind):
        while True:
            self.tell(**{kind: replier.recv_string()})
            replier.send(b"received")

    def send_block(self, block, first_sample, fault):
        self.number += 1
        self.publisher.send_multipart([b"EVENT\0", json.dumps({"message_num": self.number, "type": "event"}).encode()])
        if self.options.fault == "old_plugin":
            header = {"message_no": self.number, "type": "data", "content": {"n_channels": block.shape[1]}}
            self.publisher.send_multipart([b"DATA\0", json.dumps(header).encode(), block.T.tobytes()])
            return
        for channel in range(block.shape[1] + (fault == "channels")):
            self.number += 1
            fields = {"channel": 2 * channel, "samples": len(block), "rate_hz": self.options.rate_hz}
            header = open_ephys_header(self.number, first_sample=first_sample, **fields)
            values = block[:, channel % block.shape[1]].tobytes()
            if fault == "malformed" and channel == 0:
                stray = open_ephys_header(self.number, first_sample=10**12, **fields)
                for frames in ([b"{not json", values], [header, values[:-3]], [stray, values], [header], [header] * 3):
                    self.publisher.send_multipart([b"DATA\0", *frames])
            if not (fault == "lose" and channel == 3):
                self.publisher.send_multipart([b"DATA\0", header, values])

    def serve(self):
        port, listener = self.bind_with_next_port()
        network_events = zmq.Context.instance().socket(zmq.REP)
        print(port, network_events.bind_to_random_port("tcp://127.0.0.1"), flush=True)
        for replier, kind in ((listener, "heartbeat"), (network_events, "command")):
            threading.Thread(target=self.answer, args=(replier, kind), daemon=True).start()
        if not self.publisher.poll(120_000):
            return
        rng = np.random.default_rng(0)
        self.number, sample, shift = 0, 0, FIRST_SAMPLE
        while sample < len(self.traces):
            fault = self.fault_at(sample)
            if fault == "skip":
                sample += SKIPPED
            elif fault == "restart":
                self.number, shift = 0, -sample
            elif fault == "drop":
                self.context.destroy(200)
                time.sleep(0.2)
                self.bind(port)
            length = round(self.options.block_ms * self.options.rate_hz / 1000 * rng.uniform(0.9, 1.1))
            block = self.traces[sample : sample + length] * np.float32(MICROVOLTS)
            time.sleep(max(0, (sample + len(block) - self.sample_now()) / self.options.rate_hz))
            self.send_block(block, sample + shift, fault)
            sample += len(block)
        self.context.destroy(5000)


class SpikeGLX(Rig):
    shift = FIRST_SAMPLE
    oldest = 0  # earlier samples have been overwritten
    stopped_until_s = 0
    bank_um = 0

    def count(self):
        """Samples are queued once a millisecond."""
        step = round(self.options.rate_hz / 1000)
        return min(self.sample_now() // step * step, len(self.traces))

    def geometry(self):
        if self.options.positions_um is None:
            return "ERROR Unrecognized command"
        lines = ["head_partNumber=NP1000", "head_numShanks=1", "head_shankPitch=0", "head_shankWidth=70"]
        for channel, (x, z) in enumerate(self.options.positions_um):
            values = {"s": 0, "x": x + 11, "z": z + self.bank_um, "u": int(channel not in self.options.unused)}
            lines += [f"ch{channel}_{name}={value}" for name, value in values.items()]
        return "\n".join(sorted(lines))

    def fetch(self, first, most, channels):
        """Nothing where the link is to break."""
        count = self.count()
        fault = self.fault_at(count)
        if fault == "drop":
            return b""
        if fault in ("restart", "stop", "bank"):
            pause_s = STOPPED_S * (fault != "restart")
            self.stopped_until_s = time.perf_counter() + pause_s
            self.shift = -count - round(pause_s * self.options.rate_hz)
            self.bank_um = 3840 * (fault == "bank")
        if fault == "skip":
            time.sleep(SKIPPED / self.options.rate_hz)
            self.oldest = count + SKIPPED
        first -= self.shift
        if not self.oldest <= first <= count:
            return b"ERROR FETCH: Too late.\n"
        wanted = [int(channel) for channel in channels.split("#")[:-1]][: -1 if fault == "channels" else None]
        block = self.traces[first : min(first + most, count), wanted]
        header = f"BINARY_DATA {len(wanted)} {len(block)} uint64({first + self.shift})"
        return ("BINARY_DATA ?" if fault == "malformed" else header).encode() + b"\n" + block.tobytes() + b"OK\n"

    def reply(self, name, *arguments):
        if name == "FETCH":
            return self.fetch(int(arguments[2]), int(arguments[3]), arguments[4])
        if name == "NIDOSET":
            if not arguments[0].startswith("Dev1/"):
                return b"ERROR NIDOSET: no such device\n"
            self.tell(command=" ".join([name, *arguments]))
            return b"OK\n"
        is_running = self.options.fault != "no_run" and time.perf_counter() > self.stopped_until_s
        channels = self.traces.shape[1]
        answers = {
            "ISRUNNING": lambda: int(is_running),
            "GETGEOMMAP": self.geometry,
            "GETSTREAMSAMPLERATE": lambda: self.options.rate_hz * (is_running and arguments == ("2", "0")),
            "GETSTREAMSAMPLECOUNT": lambda: max(self.count() + self.shift, 0) * is_running,
            "GETSTREAMACQCHANS": lambda: f"{channels} {channels} 1",
            "GETSTREAMI16TOVOLTS": lambda: MICROVOLTS / 1e6,
        }
        answer = str(answers[name]())
        return (answer + ("\n" if answer.startswith("ERROR") else "\nOK\n")).encode()

    def talk(self, connection):
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.settimeout(self.options.idle_s)
        with connection, connection.makefile("rb") as lines:
            try:
                for line in lines:
                    reply = self.reply(*line.decode().split())
                    if not reply:
                        return
                    time.sleep(self.options.delay_ms / 1000)
                    connection.sendall(reply)
            except OSError:
                return

    def serve(self):
        server = socket.create_server(("127.0.0.1", 0))
        server.settimeout(120)
        print(*[server.getsockname()[1]] * 2, flush=True)
        while True:
            threading.Thread(target=self.talk, args=(server.accept()[0],), daemon=True).start()


if __name__ == "__main__":
    rig = {"openephys": OpenEphys, "spikeglx": SpikeGLX}[sys.argv[1]]
    rig(np.load(sys.argv[2]), Options(**json.loads(sys.argv[3]))).serve()
