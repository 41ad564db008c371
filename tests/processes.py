"""Python in processes of its own, for several devices and hosts."""

import os
import shutil
import subprocess
import sys

import pytest

_TWO = """
import fcntl, socket, struct, subprocess, sys
socket.sethostname("localhost")
with socket.socket() as any_socket:
    fcntl.ioctl(any_socket, 0x8914, struct.pack("16sH22x", b"lo", 1))  # SIOCSIFFLAGS, IFF_UP
command = [sys.executable, *sys.argv[1:], "127.0.0.1:29517", "2"]
processes = [subprocess.Popen([*command, str(i)]) for i in range(2)]
try:
    sys.exit(any([process.wait(400) for process in processes]))
finally:
    for process in processes:
        process.kill()
"""


def python(*arguments, prefix=(), **environment):
    command = [*prefix, sys.executable, *map(str, arguments)]
    done = subprocess.run(
        command, env=os.environ | environment, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def in_two_processes(*arguments):
    """Each also gets the coordinator, the number of processes and its own number.

    Gloo listens on the host's own name, so they run where loopback is the only network.
    """
    isolate = ["unshare", "--map-root-user", "--net", "--uts"]
    if (
        not shutil.which("unshare")
        or subprocess.run([*isolate, "true"], capture_output=True).returncode
    ):
        pytest.skip("needs a network namespace")
    return python("-c", _TWO, *arguments, prefix=isolate, JAX_PLATFORMS="cpu", no_proxy="127.0.0.1")
