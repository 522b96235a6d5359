"""Servers on loopback that behave as Open Ephys and SpikeGLX do, with faults on request.

    python stand_ins.py openephys|spikeglx TRACES.npy OPTIONS_AS_JSON

Each prints its ports, and plays int16 traces at their true speed from the first client on. Sample numbers start at
FIRST_SAMPLE, and a fault happens at FAULT_S. Heartbeats are printed as lines of JSON, and so is each state that a
line is really given, which is not what the replies say.
"""

import json
import re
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
    unknown: tuple = ()  # the commands that this SpikeGLX is too old for
    first_message: int = 0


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
        sys.stdout.write(json.dumps({"sample": sample, **facts}) + "\n")
        sys.stdout.flush()


def open_ephys_header(number, *, channel, first_sample, samples, rate_hz, stream="probe", first_name=1):
    content = {
        "stream": stream,
        "channel_num": channel,
        "channel_name": f"CH{channel + first_name}",
        "num_samples": samples,
        "sample_num": first_sample,
        "sample_rate": rate_hz,
    }
    signed = (number + 2**31) % 2**32 - 2**31
    header = {"message_num": signed, "type": "data", "content": content, "data_size": 4 * samples}
    return json.dumps(header | {"timestamp": round(1000 * time.time())}, indent=2).encode()


class OpenEphys(Rig):
    """Every second channel was chosen in the plugin, so their numbers have holes."""

    is_acquiring = False
    first_name = 1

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

    def answer(self, replier, reply_to):
        while True:
            replier.send_string(reply_to(replier.recv_string()))

    def reply_of_listener(self, text):
        self.tell(heartbeat=text)
        return "heartbeat received" if text.startswith("{") else "JSON message could not be read"

    def reply_of_network_events(self, text):
        if text == "IsAcquiring":
            return str(int(self.is_acquiring))
        line, state = re.fullmatch(r"TTL Line=(\d+) State=([01])", text).groups()
        if self.options.fault == "old_network_events":  # it knows neither word, so it lowers line 1
            return "TTLHandled: Channel=1 on=0"
        if self.is_acquiring:
            self.waiting.append((self.sample_now(), {"line": line, "is_high": state == "1"}))
        if self.options.fault == "stop_at_pulse" and state == "1":
            self.stalled.set()
        return f"TTLHandled: Line={line} State={state}"

    def send_block(self, block, first_sample, fault):
        # By when the block was due, so that a busy machine does not act as a stalled rig.
        while self.waiting and self.waiting[0][0] <= self.due_sample:
            self.tell(**self.waiting.pop(0)[1], block=first_sample, sample=FIRST_SAMPLE + self.due_sample)
        self.number += 1
        self.publisher.send_multipart([b"EVENT\0", json.dumps({"message_num": self.number, "type": "event"}).encode()])
        if self.options.fault == "old_plugin":
            header = {"message_no": self.number, "type": "data", "content": {"n_channels": block.shape[1]}}
            self.publisher.send_multipart([b"DATA\0", json.dumps(header).encode(), block.T.tobytes()])
            return
        for channel in range(block.shape[1] + (fault == "channels")):
            self.number += 1
            fields = {"channel": 2 * channel, "samples": len(block), "rate_hz": self.options.rate_hz}
            header = open_ephys_header(self.number, first_sample=first_sample, first_name=self.first_name, **fields)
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
        self.waiting = []  # for the next block, even if that is in another acquisition
        self.stalled = threading.Event()
        for arguments in ((listener, self.reply_of_listener), (network_events, self.reply_of_network_events)):
            threading.Thread(target=self.answer, args=arguments, daemon=True).start()
        if not self.publisher.poll(120_000):
            return
        rng = np.random.default_rng(0)
        self.is_acquiring = True
        self.number, sample, shift = self.options.first_message, 0, FIRST_SAMPLE
        while sample < len(self.traces):
            fault = self.fault_at(sample)
            if fault == "skip":
                sample += SKIPPED
            elif fault in ("restart", "remap"):
                self.number, shift = 0, -sample
                self.first_name += 2 * (fault == "remap")
            elif fault == "drop":
                self.context.destroy(200)
                time.sleep(0.2)
                self.bind(port)
            length = round(self.options.block_ms * self.options.rate_hz / 1000 * rng.uniform(0.9, 1.1))
            block = self.traces[sample : sample + length] * np.float32(MICROVOLTS)
            self.due_sample = sample + len(block)
            time.sleep(max(0, (self.due_sample - self.sample_now()) / self.options.rate_hz))
            if self.stalled.is_set():  # no further block comes, and it has stopped by the time the pulse is to end
                time.sleep(self.options.block_ms / 2000)
                self.is_acquiring = False
                time.sleep(120)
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

    def set_ni_line(self, line, bits):
        """The lowest bits are those of the port that is named, whichever that is."""
        if not line.startswith("Dev1/"):
            return b"ERROR NIDOSET: Look at Log window (debug mode) for details.\n"
        return self.set_line(line, is_high=bool(int(bits) >> int(line.rpartition("line")[2]) & 1))

    def set_onebox_channel(self, stream, slot, setting):
        """The OneBox is in slot 21, and is not recorded. Only its channel 3 is an output."""
        channel, volts = setting.strip("()").split(",")
        refusals = {
            "Run not yet started.": not self.is_running(),
            "Obx stream not enabled.": int(stream) >= 0,
            f"Slot {slot} is not a selected OneBox.": slot != "21",
            f"Voltage '{volts}' not in range [-5,5] on Obx 0 slot 21.": abs(float(volts)) > 5,
            f"Channel '{channel}' not enabled on Obx 0 slot 21.": channel != "3",
        }
        for text, applies in refusals.items():
            if applies:
                return f"ERROR OBXAOSET: {text}\n".encode()
        return self.set_line(f"slot{slot}/ao{channel}", is_high=float(volts) > 2.4)

    def set_line(self, line, *, is_high):
        self.tell(line=line, is_high=is_high)
        return b"OK\n"

    def is_running(self):
        return self.options.fault not in ("no_run", "unvalidated") and time.perf_counter() > self.stopped_until_s

    def reply(self, name, *arguments):
        if name in self.options.unknown or (name == "GETGEOMMAP" and self.options.positions_um is None):
            return f"ERROR CmdWorker: Unknown command [{name}].\n".encode()
        if name == "FETCH":
            return self.fetch(int(arguments[2]), int(arguments[3]), arguments[4])
        if name == "NIDOSET":
            return self.set_ni_line(*arguments)
        if name == "OBXAOSET":
            return self.set_onebox_channel(*arguments)
        if name == "STARTRUN":  # on another bank
            self.options.fault, self.bank_um, self.shift = None, 3840, -self.count()
            return b"OK\n"
        if name.startswith("GETSTREAM") and arguments[1] != "0":
            return f"ERROR {name}: imec stream-ip must be in range[0..0].\n".encode()
        if name != "ISRUNNING" and self.options.fault == "unvalidated":
            return f"ERROR {name}: Run parameters never validated.\n".encode()
        is_running = self.is_running()
        channels = self.traces.shape[1]
        answers = {
            "ISRUNNING": lambda: int(is_running),
            "GETGEOMMAP": self.geometry,
            "GETSTREAMSAMPLERATE": lambda: self.options.rate_hz,
            "GETSTREAMSAMPLECOUNT": lambda: max(self.count() + self.shift, 0) * is_running,
            "GETSTREAMACQCHANS": lambda: f"{channels} {channels} 1",
            "GETSTREAMI16TOVOLTS": lambda: MICROVOLTS / 1e6,
        }
        return f"{answers[name]()}\nOK\n".encode()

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
