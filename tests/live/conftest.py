import pytest
from helpers import fitted, scene
from live_rigs import RATE, VirtualClock
from stand_ins import OpenEphys, Options, PacedSocket, SpikeGLX

from spikeinterface_ml.live import open_ephys, open_ephys_link, outputs, spikeglx_link


@pytest.fixture
def clock(monkeypatch):
    """The live code's time passes only when all its threads wait, and `clock.sleep` makes the test wait too."""
    clock = VirtualClock()
    clock.install(monkeypatch)
    return clock


@pytest.fixture
def serve(clock, monkeypatch):
    """Starts stand-ins on the virtual clock, which end with the test."""
    rigs = []

    def start(kind, fault=None, *, traces=None, **options):
        traces = scene("rt_sort")[0].get_traces() if traces is None else traces
        rig_class = {"openephys": OpenEphys, "spikeglx": SpikeGLX}[kind]
        rigs.append(rig_class(traces, Options(RATE, fault, **options), clock))
        return rigs[-1]

    def subscribe(host, port):
        subscription = open_ephys_link.Subscription(host, port)
        rig = next(rig for rig in rigs if rig.address == f"{host}:{port}")
        rig.acquire(subscription._socket)
        subscription._socket = PacedSocket(subscription._socket, rig)
        return subscription

    monkeypatch.setattr(open_ephys, "Subscription", subscribe)
    # The sockets count these in real time, which a busy machine must not turn into faults.
    monkeypatch.setattr(outputs, "_CONNECTING_MS", 60_000)
    monkeypatch.setattr(outputs, "_REPLY_MS", 60_000)
    monkeypatch.setattr(spikeglx_link, "_REPLY_S", 60)
    yield start
    for rig in rigs:
        rig.stop()


@pytest.fixture(scope="session")
def model_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("live") / "model"
    fitted("rt_sort").save(folder)
    return folder
