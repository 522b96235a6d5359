"""Servers on loopback that behave as Open Ephys and SpikeGLX do, with faults on request.

Each plays int16 traces by a virtual clock, from the first client on, through real sockets. Sample numbers start at
FIRST_SAMPLE, and a fault happens at FAULT_S. `states` holds each state that a line is really given, which is not what
the replies say.
"""

import json
import queue
import re
import socket
import threading
from contextlib import suppress
from dataclasses import dataclass
from functools import cache

import numpy as np
import zmq

FIRST_SAMPLE, FAULT_S, SKIPPED, MICROVOLTS = 7_000_000, 1.5, 5000, 0.25
STOPPED_S = 0.5  # between two runs


@dataclass
class Options:
    rate_hz: float
    fault: str | None = None
    block_ms: float = 5  # Open Ephys's own default is 23
    delay_ms: float = 2  # of each of SpikeGLX's replies; a quicker link makes for many more requests
    idle_s: float = 10  # after which SpikeGLX closes a link
    positions_um: list | None = None  # without them, SpikeGLX is one that knows no geometry
    unused: tuple = ()
    unknown: tuple = ()  # the commands that this SpikeGLX is too old for
    first_message: int = 0


class Rig:
    def __init__(self, traces, options, clock):
        self.traces = traces
        self.options = options
        self.fault = options.fault
        self.clock = clock
        self.start_s = None
        self.states = []
        self.is_stopped = False
        self.listen()

    def sample_now(self):
        if self.start_s is None:
            self.start_s = self.clock.now_s
        return int((self.clock.now_s - self.start_s) * self.options.rate_hz)

    def fault_at(self, sample):
        """Each happens once."""
        if sample < FAULT_S * self.options.rate_hz:
            return None
        fault, self.fault = self.fault, None
        return fault


@cache
def header_with_blanks(channel, samples, rate_hz, stream, first_name):
    """Indenting JSON is slow, so the two numbers that always change are filled in afterwards."""
    content = {
        "stream": stream,
        "channel_num": channel,
        "channel_name": f"CH{channel + first_name}",
        "num_samples": samples,
        "sample_num": "%d",
        "sample_rate": rate_hz,
    }
    header = {"message_num": "%d", "type": "data", "content": content, "data_size": 4 * samples, "timestamp": 10**12}
    return json.dumps(header, indent=2).replace('"%d"', "%d").encode()


def open_ephys_header(number, *, channel, first_sample, samples, rate_hz, stream="probe", first_name=1):
    signed = (number + 2**31) % 2**32 - 2**31
    return header_with_blanks(channel, samples, rate_hz, stream, first_name) % (signed, first_sample)


class OpenEphys(Rig):
    """Every second channel was chosen in the plugin, so their numbers have holes."""

    is_acquiring = False
    first_name = 1
    blocks_sent = 0
    frames_sent = 0
    frames_read = 0
    player = None

    def bind(self, port):
        self.context = zmq.Context()
        self.publisher = self.context.socket(zmq.XPUB)
        self.publisher.hwm = 0
        self.publisher.bind(f"tcp://127.0.0.1:{port}")
        return int(self.publisher.last_endpoint.split(b":")[-1])

    def bind_with_next_port(self):
        while True:
            port = self.bind("*")
            listener = self.replying.socket(zmq.REP)
            try:
                listener.bind(f"tcp://127.0.0.1:{port + 1}")
                return port, listener
            except zmq.ZMQError:
                listener.close()
                self.context.destroy(0)

    def answer(self, replier, reply_to):
        replier.linger = 0
        with replier, suppress(zmq.ContextTerminated):
            while True:
                replier.send_string(reply_to(replier.recv_string()))

    def reply_of_listener(self, text):
        self.heartbeats.put(text)
        return "heartbeat received" if text.startswith("{") else "JSON message could not be read"

    def reply_of_network_events(self, text):
        if text == "IsAcquiring":
            return str(int(self.is_acquiring))
        line, state = re.fullmatch(r"TTL Line=(\d+) State=([01])", text).groups()
        if self.options.fault == "old_network_events":  # it knows neither word, so it lowers line 1
            return "TTLHandled: Channel=1 on=0"
        if self.is_acquiring:
            self.waiting.append({"line": line, "is_high": state == "1"})
        if self.options.fault == "stop_at_pulse" and state == "1":
            self.is_stalled = True
        return f"TTLHandled: Line={line} State={state}"

    def send(self, frames):
        self.frames_sent += len(frames)
        for frame in frames[:-1]:
            self.publisher.send(frame, zmq.SNDMORE)
        self.publisher.send(frames[-1])

    def send_block(self, block, first_sample, fault):
        self.states += [state | {"block": first_sample, "sample": first_sample + len(block)} for state in self.waiting]
        self.waiting = []
        self.blocks_sent += 1
        self.number += 1
        self.send([b"EVENT\0", json.dumps({"message_num": self.number, "type": "event"}).encode()])
        if self.options.fault == "old_plugin":
            header = {"message_no": self.number, "type": "data", "content": {"n_channels": block.shape[1]}}
            self.send([b"DATA\0", json.dumps(header).encode(), block.T.tobytes()])
            return
        for channel in range(block.shape[1] + (fault == "channels")):
            self.number += 1
            fields = {"channel": 2 * channel, "samples": len(block), "rate_hz": self.options.rate_hz}
            header = open_ephys_header(self.number, first_sample=first_sample, first_name=self.first_name, **fields)
            values = block[:, channel % block.shape[1]].tobytes()
            if fault == "malformed" and channel == 0:
                stray = open_ephys_header(self.number, first_sample=10**12, **fields)
                for frames in ([b"{not json", values], [header, values[:-3]], [stray, values], [header], [header] * 3):
                    self.send([b"DATA\0", *frames])
            if not (fault == "lose" and channel == 3):
                self.send([b"DATA\0", header, values])

    def listen(self):
        self.replying = zmq.Context()
        self.port, listener = self.bind_with_next_port()
        network_events = self.replying.socket(zmq.REP)
        self.address = f"127.0.0.1:{self.port}"
        self.trigger_address = f"127.0.0.1:{network_events.bind_to_random_port('tcp://127.0.0.1')}"
        self.heartbeats = queue.SimpleQueue()
        self.waiting = []  # for the next block, even if that is in another acquisition
        self.is_stalled = False
        for arguments in ((listener, self.reply_of_listener), (network_events, self.reply_of_network_events)):
            threading.Thread(target=self.answer, args=arguments, daemon=True).start()

    def wait_for_subscription(self):
        for _ in range(6000):
            if self.publisher.poll(10):
                return
            self.subscriber.poll(0)  # a socket renews its subscription only while it is used
        raise TimeoutError("nobody subscribed")

    def acquire(self, subscriber):
        self.subscriber = subscriber
        self.wait_for_subscription()
        self.is_acquiring = True
        self.sample_now()
        self.player = self.clock.thread(self.play)
        self.player.start()

    def play(self):
        rng = np.random.default_rng(0)
        self.number, sample, shift = self.options.first_message, 0, FIRST_SAMPLE
        while sample < len(self.traces) and not self.is_stopped:
            fault = self.fault_at(sample)
            if fault in ("skip", "drop"):
                sample += SKIPPED
            if fault == "drop":
                self.clock.wait_for(lambda: self.frames_read == self.frames_sent)  # or chance would decide what is lost
                self.context.destroy(0)
                self.bind(self.port)
                self.wait_for_subscription()
            if fault in ("restart", "remap"):
                self.number, shift = 0, -sample
                self.first_name += 2 * (fault == "remap")
            length = round(self.options.block_ms * self.options.rate_hz / 1000 * rng.uniform(0.9, 1.1))
            block = self.traces[sample : sample + length] * np.float32(MICROVOLTS)
            self.clock.sleep(self.start_s + (sample + len(block)) / self.options.rate_hz - self.clock.now_s)
            if self.is_stalled:  # no further block comes, and it has stopped by the time the pulse is to end
                self.clock.sleep(self.options.block_ms / 2000)
                self.is_acquiring = False
                return
            self.send_block(block, sample + shift, fault)
            sample += len(block)

    def stop(self):
        self.is_stopped = True
        if self.player is not None:
            self.player.join()
        self.context.destroy(0)
        self.replying.term()


class PacedSocket:
    """A subscriber's real socket. It waits in real time for what the rig has sent, and else by the virtual clock."""

    def __init__(self, socket, rig):
        socket.rcvtimeo = 60_000
        self.socket = socket
        self.rig = rig
        self.timeout_s = 0

    def __getattr__(self, name):
        return getattr(self.socket, name)

    def has_frames(self):
        return self.rig.frames_read < self.rig.frames_sent

    def setsockopt(self, option, value):
        assert option == zmq.RCVTIMEO
        self.timeout_s = max(value, 0.1) / 1000  # or a loop that rounds its last wait to 0 would never end

    def getsockopt(self, option):
        if option == zmq.EVENTS and self.has_frames():
            self.socket.poll(60_000)
        return self.socket.getsockopt(option)

    def recv(self, flags=0, copy=True):
        if not self.rig.clock.wait_for(self.has_frames, 0 if flags else self.timeout_s):
            raise zmq.Again
        self.rig.frames_read += 1
        return self.socket.recv(0, copy)

    def recv_multipart(self):
        frames = [self.recv()]
        return frames + self.recv_multipart() if self.socket.rcvmore else frames


class SpikeGLX(Rig):
    shift = FIRST_SAMPLE
    oldest = 0  # earlier samples have been overwritten
    stopped_until_s = -1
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
            self.stopped_until_s = self.clock.now_s + pause_s
            self.shift = -count - round(pause_s * self.options.rate_hz)
            self.bank_um = 3840 * (fault == "bank")
        if fault == "skip":
            self.clock.sleep(SKIPPED / self.options.rate_hz)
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
        sample = FIRST_SAMPLE + (0 if self.start_s is None else self.sample_now())
        self.states.append({"line": line, "is_high": is_high, "sample": sample})
        return b"OK\n"

    def is_running(self):
        return self.options.fault not in ("no_run", "unvalidated") and self.clock.now_s > self.stopped_until_s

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
        used_s = None
        with connection, connection.makefile("rb") as lines, suppress(OSError):
            for line in lines:
                was_closed = used_s is not None and self.clock.now_s - used_s > self.options.idle_s
                reply = b"" if was_closed else self.reply(*line.decode().split())
                if not reply:
                    return
                self.clock.sleep(self.options.delay_ms / 1000)
                used_s = self.clock.now_s
                connection.sendall(reply)

    def listen(self):
        self.server = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self.server.getsockname()[1]}"
        threading.Thread(target=self.accept, daemon=True).start()

    def accept(self):
        with self.server:
            while not self.is_stopped:
                threading.Thread(target=self.talk, args=(self.server.accept()[0],), daemon=True).start()

    def stop(self):
        address = self.server.getsockname()
        self.is_stopped = True
        with suppress(OSError):
            socket.create_connection(address).close()  # ends the wait in `accept`
