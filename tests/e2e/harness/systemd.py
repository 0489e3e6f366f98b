"""Plays systemd for one service: its notify socket, its descriptor store, and the way it starts a process."""

import os
import signal
import socket
import sys
import threading

from .waiting import PATIENCE, until

# Moves the passed descriptors to 3 and up, and sets what only the service's own process can know.
LAUNCHER = """
import fcntl, os, sys
passed = [int(number) for number in os.environ.pop("PASSED").split()]
aside = [fcntl.fcntl(fd, fcntl.F_DUPFD_CLOEXEC, max(passed) + 1) for fd in passed]
for fd in passed:
    os.close(fd)
for number, fd in enumerate(aside, 3):
    os.dup2(fd, number)
os.environ["WATCHDOG_PID"] = str(os.getpid())
if passed:
    os.environ |= {"LISTEN_PID": str(os.getpid()), "LISTEN_FDS": str(len(passed))}
os.execvp(sys.argv[1], sys.argv[1:])
"""


class Service:
    def __init__(self, cluster, name, *arguments, address=None):
        """`cluster` runs the command; its home gets the log. `address` is as in NOTIFY_SOCKET."""
        self.cluster, self.arguments, self.log = cluster, arguments, cluster.home / f"{name}.log"
        cluster.home.mkdir(exist_ok=True)
        self.address = address or str(cluster.home / f"{name}.notify")
        self.socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self.socket.bind(self.address.replace("@", "\0"))
        # Pairs of a name and a descriptor, the newest first, as systemd keeps them.
        self.store, self.messages, self.prefix = [], [], []
        self.listener = threading.Thread(target=self._listen, daemon=True)
        self.listener.start()

    def _listen(self):
        while True:
            text, fds, _, _ = socket.recv_fds(self.socket, 4096, 16)
            message = dict(line.split("=", 1) for line in text.decode().splitlines())
            if "FDSTORE" in message:
                self.store = [(message["FDNAME"], fd) for fd in fds] + self.store
            elif "FDSTOREREMOVE" in message:
                self._remove(message["FDNAME"])
            elif not message:
                return
            self.messages.append(message)

    def _remove(self, wanted):
        removed = [fd for name, fd in self.store if name == wanted]
        self.store = [(name, fd) for name, fd in self.store if name != wanted]
        for fd in removed:
            os.close(fd)

    def _post(self, text):
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
            sender.sendto(text, self.socket.getsockname())

    def catch_up(self):
        """Waits until all that has been sent is dealt with."""
        self.after("TEST", lambda: self._post(b"TEST=1"))

    def said(self, key):
        return [message for message in self.messages if key in message]

    def after(self, key, action=lambda: None):
        """Does something, and returns the next message that has `key`."""
        before = len(self.said(key))
        action()
        return until(lambda: self.said(key)[before:], lambda: f"{key}: {self.log.read_text()[-2000:]}")[0]

    def stored(self):
        """What each stored descriptor is."""
        self.catch_up()
        return [os.path.realpath(f"/proc/self/fd/{fd}") for _, fd in self.store]

    def launch(self):
        self.catch_up()
        names, fds = [name for name, _ in self.store], [fd for _, fd in self.store]
        env = {"NOTIFY_SOCKET": self.address, "WATCHDOG_USEC": "400000", "PASSED": " ".join(map(str, fds))}
        env |= {"LISTEN_FDNAMES": ":".join(names)} if names else {}
        before, self.cluster.prefix = self.cluster.prefix, [*self.prefix, sys.executable, "-Ic", LAUNCHER]
        with open(self.log, "ab") as log:
            self.process = self.cluster.start(*self.arguments, env=env, pass_fds=fds, stdout=log, stderr=log)
        self.cluster.prefix = before

    def start(self):
        """Returns once the service says that it is ready."""
        self.after("READY", self.launch)
        return self

    def stop(self, number=signal.SIGTERM):
        """Returns the exit code."""
        self.process.send_signal(number)
        return self.process.wait(PATIENCE)

    def close(self):
        self._post(b"")
        self.listener.join()
        self.socket.close()
        for name, _ in self.store:
            self._remove(name)


def free_address():
    """On loopback. A controller that is to be reloaded must be told its port."""
    with socket.socket() as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp:
        tcp.bind(("127.0.0.1", 0))
        udp.bind(tcp.getsockname())
        return f"127.0.0.1:{tcp.getsockname()[1]}"
