"""Numbered lines that go through `cat` in a session, and must come back exactly once and in order."""

import os
import select
import subprocess
import threading

from .waiting import PATIENCE, until

LINES = b"".join(b"#.%03d\n" % line for line in range(1000))
# Lines that are on their way at most: more than every window between here and `cat`.
MOST_AHEAD = 2 << 20


class Flow:
    def __init__(self, cluster, on_terminal, pause):
        """Sends a thousand lines at a time, `pause` seconds apart. Output goes to a pipe, where no banner is drawn."""
        self.name, self.pause = "terminal" if on_terminal else "pipes", pause
        self.errors = cluster.work / f"{self.name}.stderr"
        self.input, self.theirs = os.openpty() if on_terminal else reversed(os.pipe())
        script = f"{'stty raw -echo; ' if on_terminal else ''}printf .; exec cat"
        with open(self.errors, "wb") as errors:
            self.client = cluster.start("session", "--", "sh", "-c", script, stdin=self.theirs, stderr=errors)
        os.close(self.theirs)
        self.output = self.client.stdout.fileno()
        assert select.select([self.output], [], [], PATIENCE)[0] and os.read(self.output, 1) == b"."
        os.set_blocking(self.input, False)
        self.returned, self.failure, self.is_ending = 0, None, False
        self.unsent, self.awaited = bytearray(), bytearray()
        self.thread = threading.Thread(target=self._run, daemon=True)
        self.thread.start()

    def _run(self):
        block = 0
        try:
            while self.awaited or not self.is_ending:
                may_add = not self.unsent and not self.is_ending and len(self.awaited) < MOST_AHEAD
                writers = [self.input] if self.unsent or may_add and not self.pause else []
                readable, writable, _ = select.select([self.output], writers, [], self.pause or 0.1)
                if may_add and not (readable and self.pause):
                    block += 1
                    self.unsent += LINES.replace(b"#", b"%d" % block)
                    self.awaited += self.unsent
                if writable:
                    del self.unsent[: os.write(self.input, self.unsent)]
                if readable:
                    self._check(os.read(self.output, 1 << 16))
        except (AssertionError, OSError) as failure:
            self.failure = failure

    def _check(self, got):
        assert got, "the client has ended"
        if not self.awaited.startswith(got):
            at = len(os.path.commonprefix([got, bytes(self.awaited)]))
            around = slice(max(at - 30, 0), at + 30)
            raise AssertionError(f"at byte {self.returned + at} came {got[around]}, not {self.awaited[around]}")
        del self.awaited[: len(got)]
        self.returned += len(got)

    def _wait(self, look, what):
        until(lambda: self.failure or look(), lambda: f"{what} on {self.name}: {self.errors.read_text()}")
        assert not self.failure, f"on {self.name}: {self.failure}; {self.errors.read_text()}"

    def wait_until_moving(self):
        """Waits for a byte that had not been sent when this was called."""
        sent = self.returned + len(self.awaited) - len(self.unsent)
        self._wait(lambda: self.returned > sent, "lines to flow")

    def finish(self):
        """Waits for the last line, and sees that nothing follows it."""
        self.is_ending = True
        self._wait(lambda: not self.thread.is_alive(), "the last line")
        os.close(self.input)
        try:
            rest, _ = self.client.communicate(timeout=PATIENCE)
        except subprocess.TimeoutExpired as error:
            raise AssertionError(f"the client on {self.name} does not end") from error
        assert (rest, self.client.returncode) == (b"", 0 if self.name == "pipes" else 129)
        assert "may have been lost" not in self.errors.read_text()
