import pytest
from helpers import fitted
from live_rigs import Server


@pytest.fixture
def serve(tmp_path):
    """Starts stand-ins, which end with the test."""
    fitted("rt_sort").stream()
    servers = []

    def start(kind, fault=None, **options):
        servers.append(Server(kind, tmp_path, fault=fault, **options))
        return servers[-1]

    yield start
    for server in servers:
        server.stop()
