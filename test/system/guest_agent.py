"""Runs inside the Linux 7 guest and does what guest.py asks, each request on a thread of its own.

Requests and replies are lines of JSON on a virtio serial port.
"""
import ctypes
import hashlib
import json
import os
import socket
import subprocess
import threading
import time

libc = ctypes.CDLL(None, use_errno=True)
sockets = {}
receive_times = {}


def keep(opened, timeout):
    opened.settimeout(timeout)
    sockets[opened.fileno()] = opened
    return opened.fileno()


def run(command, input, timeout):
    done = subprocess.run(command, input=input, capture_output=True, text=True, errors="replace",
                          timeout=timeout)
    return done.returncode, done.stdout, done.stderr


def write_file(path, text):
    with open(path, "w") as file:
        file.write(text)


def listen(port, timeout):
    return keep(socket.create_server(("", port), family=socket.AF_INET6, dualstack_ipv6=True), timeout)


def accept(handle):
    return keep(sockets[handle].accept()[0], sockets[handle].gettimeout())


def connect(address, port, timeout):
    opened = socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET)
    handle = keep(opened, timeout)
    opened.connect((address, port))
    return handle


def send(handle, size, text):
    data = os.urandom(size) if text is None else text.encode()
    sockets[handle].sendall(data)
    return hashlib.sha256(data).hexdigest()


def receive(handle, size):
    data, began = bytearray(), time.monotonic()
    while len(data) != size and (part := sockets[handle].recv(1 << 18 if size is None else size - len(data))):
        began = began if data else time.monotonic()
        data += part
    receive_times[handle] = time.monotonic() - began
    return len(data), hashlib.sha256(data).hexdigest()


def receive_seconds(handle):
    return receive_times[handle]


def info(handle):
    return sockets[handle].getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 280).hex()


def shutdown(handle):
    sockets[handle].shutdown(socket.SHUT_WR)


def close(handle):
    sockets.pop(handle).close()


def serve(request, port, lock):
    reply = {"id": request["id"]}
    try:
        if request["namespace"]:
            with open(f"/run/netns/{request['namespace']}") as namespace:
                if libc.setns(namespace.fileno(), 0) != 0:
                    raise OSError(ctypes.get_errno(), "setns")
        reply["result"] = globals()[request["call"]](*request["arguments"])
    except Exception as error:
        reply["error"] = repr(error)
    line = json.dumps(reply).encode() + b"\n"
    with lock:
        while line:
            line = line[os.write(port, line):]


def open_port():
    subprocess.run(["modprobe", "-a", "virtio_console", "virtio_net"], check=True)
    while not (names := [name for name in os.listdir("/dev") if name.startswith("vport")]):
        time.sleep(0.05)
    return os.open(f"/dev/{names[0]}", os.O_RDWR)


def main():
    port, lock = open_port(), threading.Lock()
    os.write(port, b"ready\n")
    for line in open(port, "rb", closefd=False):
        threading.Thread(target=serve, args=(json.loads(line), port, lock), daemon=True).start()


if __name__ == "__main__":
    main()
