"""A command on a fresh 80x24 PTY, read as a screen would."""

import fcntl
import os
import pty
import select
import signal
import struct
import termios
import time

from . import processes
from .stage import Command

SILENCE_S = 30


class Terminal:
    def __init__(self, command: Command) -> None:
        environment = command.environment()
        self.pid, self.fd = pty.fork()
        if self.pid == 0:
            try:
                fcntl.ioctl(0, termios.TIOCSWINSZ, struct.pack("HHHH", 24, 80, 0, 0))
                signal.signal(signal.SIGPIPE, signal.SIG_DFL)
                os.chdir("/")
                os.execvpe(command.argv[0], list(command.argv), environment)
            finally:
                os._exit(127)
        os.set_inheritable(self.fd, False)
        self.last = b""

    def __enter__(self) -> "Terminal":
        return self

    def __exit__(self, *_: object) -> None:
        os.kill(self.pid, signal.SIGTERM)
        os.close(self.fd)
        processes.end_child(self.pid, 10)

    def type(self, keys: bytes) -> None:
        os.write(self.fd, keys)

    def read(self) -> bytes:
        if not select.select([self.fd], [], [], SILENCE_S)[0]:
            raise TimeoutError(f"no output for {SILENCE_S} s after {self.last[-200:]!r}")
        try:
            self.last = os.read(self.fd, 1 << 16)
        except OSError as error:
            raise EOFError(f"the terminal ended after {self.last[-200:]!r}") from error
        return self.last

    def watch(self, word: bytes, at_most_s: float, bytes_per_s: int = 0) -> tuple[bool, int]:
        """Reads until `word` shows, no faster than `bytes_per_s`. Returns whether it did, and the bytes read."""
        tail, total, start = b"", 0, time.perf_counter()
        while time.perf_counter() - start < at_most_s:
            chunk = self.read()
            total += len(chunk)
            if word in tail + chunk:
                return True, total
            tail = (tail + chunk)[-len(word) :]
            if bytes_per_s:
                time.sleep(max(0, start + total / bytes_per_s - time.perf_counter()))
        return False, total

    def expect(self, word: bytes, bytes_per_s: int = 0) -> None:
        if not self.watch(word, 60, bytes_per_s)[0]:
            raise TimeoutError(f"{word!r} did not show in 60 s")

    def drain(self) -> None:
        while select.select([self.fd], [], [], 0.2)[0]:
            self.read()
