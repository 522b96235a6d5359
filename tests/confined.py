"""Programs that listen or broadcast on every interface are tested in a network that has nothing but loopback.

python confined.py COMMAND...   is run by `run_confined`, inside that network
"""

import os
import shutil
import socket
import struct
import subprocess
import sys

SET_INTERFACE_FLAGS, SET_INTERFACE_ADDRESS, INTERFACE_UP = 0x8914, 0x8916, 1


def run_confined(*command, **options):
    """Skips the test where no network namespace can be had. No process outlives the command."""
    import pytest

    if not shutil.which("unshare"):
        pytest.skip("there is no unshare here, to make a network namespace")
    unshare = [
        "unshare",
        *(["--map-root-user"] if os.geteuid() else []),
        "--net",
        "--pid",
        "--kill-child",
        "--mount-proc",
    ]
    if subprocess.run([*unshare, "true"], capture_output=True).returncode:
        pytest.skip("no network namespace can be had here")
    arguments = [*unshare, sys.executable, __file__, *map(str, command)]
    return subprocess.run(arguments, capture_output=True, text=True, timeout=500, **options)


if __name__ == "__main__":
    import fcntl

    with socket.socket() as control:
        fcntl.ioctl(control, SET_INTERFACE_FLAGS, struct.pack("16sH22x", b"lo", INTERFACE_UP))
        # With no address but 127.0.0.1, glibc tells Slurm that there is no IPv4 at all.
        second_address = struct.pack("16sH2x4s16x", b"lo:1", socket.AF_INET, socket.inet_aton("127.0.0.2"))
        fcntl.ioctl(control, SET_INTERFACE_ADDRESS, second_address)
    sys.exit(subprocess.run(sys.argv[1:]).returncode)
