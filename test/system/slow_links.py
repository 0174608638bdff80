"""Links with delay, loss and a bottleneck, for kernels without netem.

A link is two TAP devices. One process, which runs this file, carries the frames of all the links.
"""
import collections
import fcntl
import json
import os
import random
import select
import signal
import struct
import sys
import time

TICK = 0.001  # Frames move in batches, since a wake-up costs more than a frame does.
TUNSETIFF, IFF_TAP, IFF_NO_PI = 0x400454ca, 0x0002, 0x1000


class Direction:
    """A tail-drop FIFO that holds `buffer` seconds at `rate` bit/s, then random loss, then `delay` seconds.

    A frame waits up to `jitter` seconds more, and holds up those behind it. A share `reorder` of the frames
    skips the delay, as in netem. Only IPv4 is lost, so that ARP works.
    """

    def __init__(self, source, sink, seed, delay=0, jitter=0, loss=0, reorder=0,
                 rate=None, buffer=0, faded_rate=None):
        self.source, self.sink = source, sink
        self.delay = max(delay - TICK, 0)  # a frame waits half a tick to be read, and half to be written
        self.jitter, self.loss, self.reorder = jitter, loss, reorder
        self.rate, self.buffer, self.faded_rate = rate, buffer, faded_rate
        self.chance = random.Random(seed).random
        self.busy_until = 0
        self.frames = collections.deque()  # with the time at which each is due
        self.counts = {"carried": 0, "lost": 0, "overflowed": 0, "late": 0}

    def read(self):
        while True:
            try:
                frame = os.read(self.source, 2048)
            except BlockingIOError:
                return
            sent = now = time.monotonic()
            if self.rate:
                if self.busy_until - now > self.buffer:
                    self.counts["overflowed"] += 1
                    continue
                sent = self.busy_until = max(self.busy_until, now) + 8 * len(frame) / self.rate
            luck = self.chance()
            if luck < self.loss and frame[12:14] == b"\x08\x00":
                self.counts["lost"] += 1
            elif luck > 1 - self.reorder:
                self.frames.appendleft((now, frame))
            else:
                due = sent + self.delay + (self.jitter and self.jitter * self.chance())
                self.frames.append((max(due, self.frames[-1][0]) if self.frames else due, frame))

    def write(self, now):
        while self.frames and self.frames[0][0] <= now:
            due, frame = self.frames.popleft()
            self.counts["carried"] += 1
            self.counts["late"] += now - due > 5 * TICK
            os.write(self.sink, frame)


def carry(directions):
    def fade(*_):
        for each in directions:
            each.rate = each.faded_rate or each.rate

    def report(*_):
        print(json.dumps([each.counts for each in directions]))
        sys.exit(0)

    signal.signal(signal.SIGUSR1, fade)
    signal.signal(signal.SIGTERM, report)
    sources = {each.source: each for each in directions}
    print("ready", flush=True)
    while True:
        due = min((each.frames[0][0] for each in directions if each.frames), default=None)
        readable = select.select(sources, [], [], due and max(due - time.monotonic(), 0))[0]
        woken = time.monotonic()
        for source in readable:
            sources[source].read()
        for each in directions:
            each.write(time.monotonic())
        time.sleep(max(woken + TICK - time.monotonic(), 0))


class SlowLinks:
    def __init__(self, lab, seed=1):
        self.lab = lab
        self.seed = seed
        self.directions = []

    def add(self, one, one_interface, other, other_interface, forth, back):
        """`forth` and `back` hold the keywords of a Direction."""
        ends = self.tap(one, one_interface), self.tap(other, other_interface)
        for (source, sink), keys in (ends, forth), (ends[::-1], back):
            seed = f"{self.seed} {len(self.directions)}"
            self.directions.append({"source": source, "sink": sink, "seed": seed, **keys})

    def tap(self, host, interface):
        with host.entered():
            device = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
        self.lab.cleanup.callback(os.close, device)
        fcntl.ioctl(device, TUNSETIFF, struct.pack("16sH22x", interface.encode(), IFF_TAP | IFF_NO_PI))
        host.ip(f"link set {interface} txqueuelen 10000 up")
        return device

    def start(self):
        self.process = self.lab.start([sys.executable, "-B", __file__, json.dumps(self.directions)], "links",
                                      pass_fds=[each["source"] for each in self.directions])
        self.process.wait_for_output("ready")

    def fade(self):
        """Each direction that has a `faded_rate` changes to it."""
        self.process.popen.send_signal(signal.SIGUSR1)

    def stop(self):
        """Returns the frames of all links: carried, lost, overflowed, and carried over 5 ms late."""
        assert self.process.stop() == 0, self.process.output()
        counts = json.loads(self.process.output().splitlines()[-1])
        return {name: sum(each[name] for each in counts) for name in counts[0]}


if __name__ == "__main__":
    carry([Direction(**keys) for keys in json.loads(sys.argv[1])])
