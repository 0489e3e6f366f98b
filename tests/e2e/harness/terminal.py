"""A client on a PTY of the test's, with all that it has shown."""

import fcntl
import os
import re
import select
import struct
import subprocess
import termios
import time

from .waiting import PATIENCE


class Terminal:
    def __init__(self, start, rows=24, cols=80, erase=b"\x7f"):
        """`start` takes Popen's keywords, and returns the client."""
        self.fd, self.inner = os.openpty()
        self.resize(rows, cols)
        modes = termios.tcgetattr(self.inner)
        modes[6][termios.VERASE] = erase
        termios.tcsetattr(self.inner, termios.TCSANOW, modes)
        self.modes, self.seen = termios.tcgetattr(self.inner), b""
        os.set_blocking(self.fd, False)
        self.client = start(stdin=self.inner, stdout=self.inner, stderr=self.inner, preexec_fn=self._take)

    @staticmethod
    def _take():
        fcntl.ioctl(0, termios.TIOCSCTTY, 0)

    def close(self):
        if self.fd is not None:
            self.client.terminate()
            try:
                self.client.wait(5)
            except subprocess.TimeoutExpired:
                self.client.kill()
                self.client.wait()
            os.close(self.fd)
            os.close(self.inner)
            self.fd = None

    def resize(self, rows, cols):
        fcntl.ioctl(self.fd, termios.TIOCSWINSZ, struct.pack("HHHH", rows, cols, 0, 0))

    def pump(self, wait=0.05):
        """Reads what is there; returns whether anything was."""
        is_ready = bool(select.select([self.fd], [], [], wait)[0])
        if is_ready:
            self.seen += os.read(self.fd, 1 << 16)
        return is_ready

    def until(self, look, what):
        """Like `waiting.until`, reading meanwhile."""
        deadline = time.monotonic() + PATIENCE
        while not (found := look()):
            assert time.monotonic() < deadline, f"waited in vain for {what}; last shown: {self.seen[-400:]!r}"
            self.pump()
        return found

    def expect(self, word):
        """Waits for the bytes `word`; returns what came before them, and forgets both."""
        self.until(lambda: word in self.seen, repr(word))
        before, _, self.seen = self.seen.partition(word)
        return before

    def match(self, pattern):
        """Waits for a regular expression of bytes; returns its match, and forgets all up to its end."""
        found = self.until(lambda: re.search(pattern, self.seen), repr(pattern))
        self.seen = self.seen[found.end() :]
        return found

    def type(self, data):
        left = memoryview(data)
        while left:
            readable, writable, _ = select.select([self.fd], [self.fd], [], PATIENCE)
            assert readable or writable, f"input is stuck with {len(left)} bytes to go"
            if readable:
                self.pump(0)
            if writable:
                left = left[os.write(self.fd, left[:4096]) :]

    def finish(self):
        """Waits for the client to end; returns its exit code."""
        self.until(lambda: self.client.poll() is not None, "the client to end")
        while self.pump(0):
            pass
        return self.client.returncode
