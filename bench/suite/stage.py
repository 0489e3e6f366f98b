"""A scratch directory and the programs that run in it, all of which end with it."""

import contextlib
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from . import processes

Process = subprocess.Popen[bytes]


@dataclass(frozen=True)
class Command:
    """The start of a command line, and the variables that it needs."""

    argv: Sequence[str]
    variables: dict[str, str] = field(default_factory=dict)

    def __call__(self, *more: object) -> "Command":
        return Command([*self.argv, *map(str, more)], self.variables)

    def environment(self) -> dict[str, str]:
        # Nothing of the caller's own clusters may come along.
        return {"PATH": f"{os.environ['PATH']}:/usr/sbin", "TERM": "xterm-256color", **self.variables}

    def output(self, timeout_s: float = 120) -> str:
        done = subprocess.run(
            self.argv,
            env=self.environment(),
            cwd="/",
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            start_new_session=True,
            timeout=timeout_s,
        )
        if done.returncode != 0:
            raise RuntimeError(f"`{' '.join(self.argv)}` failed with {done.returncode}: {done.stderr.strip()}")
        return done.stdout.strip()


class Stage(contextlib.ExitStack):
    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.folder = folder

    @staticmethod
    @contextlib.contextmanager
    def temporary() -> Iterator["Stage"]:
        # A session has a /tmp of its own, and that may be no disk.
        stage = Stage(Path(tempfile.mkdtemp(prefix="berth-bench-", dir="/var/tmp")))
        stage.callback(shutil.rmtree, stage.folder)
        try:
            stage.folder.chmod(0o755)
            yield stage
        except Exception:
            for log in sorted(stage.folder.rglob("*.log")):
                for line in log.read_text(errors="replace").splitlines()[-5:]:
                    print(f"{log.relative_to(stage.folder)}: {line}", file=sys.stderr)
            raise
        finally:
            stage.close()

    def close(self) -> None:
        with processes.uninterrupted():
            super().close()

    def within(self, name: str) -> "Stage":
        """A stage that ends with this one, unless it is closed before."""
        folder = Path(tempfile.mkdtemp(prefix=f"{name}-", dir=self.folder))
        folder.chmod(0o755)
        return self.enter_context(Stage(folder))

    def start(self, name: str, command: Command, piped: bool = False, descriptors: Sequence[int] = ()) -> Process:
        with processes.uninterrupted(), (self.folder / f"{name}.log").open("ab") as log:
            process = subprocess.Popen(
                command.argv,
                env=command.environment(),
                cwd="/",
                stdin=subprocess.PIPE if piped else subprocess.DEVNULL,
                stdout=subprocess.PIPE if piped else log,
                stderr=log,
                bufsize=0,
                pass_fds=descriptors,
                start_new_session=True,
            )
            self.callback(stop, process)
        return process


def stop(process: Process) -> None:
    process.terminate()
    try:
        process.wait(40)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


def wait_for(what: str, is_done: Callable[[], object], timeout_s: float = 60) -> None:
    """`is_done` may fail while a server is still starting."""
    deadline, failure = time.monotonic() + timeout_s, None
    while time.monotonic() < deadline:
        try:
            if is_done():
                return
        except (RuntimeError, ConnectionError) as error:
            failure = error
        time.sleep(0.02)
    raise TimeoutError(f"waited {timeout_s} s for {what}") from failure


def free_ports(count: int) -> list[int]:
    """Below the ports that the kernel hands out, one of which could take a server's while it is down."""
    ports: list[int] = []
    first = 20_000 + int.from_bytes(os.urandom(2)) % 10_000
    for port in range(first, first + 2000):
        with socket.socket() as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp, contextlib.suppress(OSError):
            tcp.bind(("127.0.0.1", port))
            udp.bind(("127.0.0.1", port))
            ports.append(port)
        if len(ports) == count:
            return ports
    raise RuntimeError("there is no free port on 127.0.0.1")
