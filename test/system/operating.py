"""What the tests of a running appliance's controls share."""
import contextlib
import ctypes
import http.client
import json
import os
from pathlib import Path

import pytest

METRICS = {"metrics": "127.0.0.1:9464"}


def http_get(host, path, port=9464, method="GET"):
    """The status and body from a server on the host's loopback."""
    connection = http.client.HTTPConnection("127.0.0.1", port)
    connection.sock = host.connect("127.0.0.1", port)
    try:
        connection.request(method, path)
        response = connection.getresponse()
        return response.status, response.read().decode()
    finally:
        connection.close()


def echoes(connection, size=1000):
    """Sends random bytes, and returns whether the same came back."""
    sent, received = os.urandom(size), b""
    connection.sendall(sent)
    while len(received) < size and (more := connection.recv(size - len(received))):
        received += more
    return received == sent


def json_lines(path):
    return [json.loads(line) for line in path.read_text().splitlines(keepends=True) if line.endswith("\n")]


@contextlib.contextmanager
def thread_stopped(pid, name):
    """Holds one thread of a child process still, as a debugger would."""
    seize, interrupt, detach, any_thread = 0x4206, 0x4207, 17, 0x40000000
    tasks = Path(f"/proc/{pid}/task").iterdir()
    [thread] = [int(task.name) for task in tasks if (task / "comm").read_text().strip() == name]
    ptrace = ctypes.CDLL(None).ptrace
    if ptrace(seize, thread, None, None) != 0:
        pytest.skip("ptrace is not allowed here")
    ptrace(interrupt, thread, None, None)
    os.waitpid(thread, any_thread)
    try:
        yield
    finally:
        ptrace(detach, thread, None, None)
