"""Two network namespaces, joined only by a line with delay and loss. Having no names, they end with their users."""

import contextlib
import ctypes
import fcntl
import json
import os
import socket
import statistics
import struct
import time
from collections.abc import Iterator

from .figures import Row
from .load import Load
from .settings import Settings
from .stage import Command, Stage

CLONE_NEWNET = 0x40000000
TUNSETIFF = 0x400454CA
IFF_TUN_NO_PI = 0x1001
OWN_NAMESPACE = "/proc/thread-self/ns/net"
CLIENT, SERVER = "192.0.2.1", "192.0.2.2"
libc = ctypes.CDLL(None, use_errno=True)
ip = Command(["ip"])


def check(result: int) -> None:
    if result != 0:
        raise OSError(ctypes.get_errno(), "cannot change the network namespace")


@contextlib.contextmanager
def returning() -> Iterator[None]:
    with open(OWN_NAMESPACE, "rb") as before:
        try:
            yield
        finally:
            check(libc.setns(before.fileno(), CLONE_NEWNET))


class Host:
    def __init__(self, stage: Stage, address: str, peer: str) -> None:
        with returning():
            check(libc.unshare(CLONE_NEWNET))
            self.namespace = os.open(OWN_NAMESPACE, os.O_RDONLY)
            stage.callback(os.close, self.namespace)
            self.device = os.open("/dev/net/tun", os.O_RDWR)
            stage.callback(os.close, self.device)
            fcntl.ioctl(self.device, TUNSETIFF, struct.pack("16sH22x", b"line", IFF_TUN_NO_PI))
            ip("link", "set", "lo", "up").output()
            ip("address", "add", address, "peer", peer, "dev", "line").output()
            # A queue that holds a whole window, so that a burst loses nothing before the line reads it.
            ip("link", "set", "line", "mtu", 1500, "txqueuelen", 20000, "up").output()

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        """What is started inside runs on this host, with no wrapper to be timed."""
        with returning():
            check(libc.setns(self.namespace, CLONE_NEWNET))
            yield

    def overflow(self) -> int:
        with self.entered():
            return int(json.loads(ip("-s", "-j", "link", "show", "line").output())[0]["stats64"]["tx"]["dropped"])


class Network:
    def __init__(self, stage: Stage, settings: Settings, round_trip_ms: int, loss: float) -> None:
        self.client, self.server = Host(stage, CLIENT, SERVER), Host(stage, SERVER, CLIENT)
        ends = (self.client.device, self.server.device)
        line = Command([str(settings.binaries / "berth-load"), "line"])
        self.line = Load(stage, "line", line(*ends, "--delay-us", round_trip_ms * 500, "--loss", loss), ends)
        self.line.ask()

    def round_trip_ms(self) -> float:
        with self.client.entered():
            near = socket.socket(type=socket.SOCK_DGRAM)
        with self.server.entered():
            far = socket.socket(type=socket.SOCK_DGRAM)
        times = []
        with near, far:
            far.bind((SERVER, 0))
            near.settimeout(0.5)
            far.settimeout(0.5)
            for _ in range(15):
                start = time.perf_counter()
                with contextlib.suppress(TimeoutError):
                    near.sendto(b"?", far.getsockname())
                    far.sendto(*far.recvfrom(1))
                    near.recv(1)
                    times.append((time.perf_counter() - start) * 1e3)
        return statistics.median(times)

    def traffic(self) -> Row:
        counts, overflow = self.line.ask(), self.client.overflow() + self.server.overflow()
        lost = counts["lost"] + overflow
        return {"loss_percent": 100 * lost / (lost + counts["carried"]), "largest_packet": counts["largest"]}
