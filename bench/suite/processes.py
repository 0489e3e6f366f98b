"""The processes below this one: finding them, weighing them, and making sure that none is left."""

import contextlib
import ctypes
import os
import select
import signal
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

PR_SET_PDEATHSIG = 1
PR_SET_CHILD_SUBREAPER = 36
FATAL = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT)
RING = "/memfd:berth-ring"


def take_charge() -> None:
    """Makes orphans this process's children, and a fatal signal or its parent's death an orderly exit."""

    def leave(number: int, _: object) -> None:
        for fatal in FATAL:
            signal.signal(fatal, lambda *_: None)
        sys.exit(128 + number)

    for fatal in FATAL:
        signal.signal(fatal, leave)
    libc = ctypes.CDLL(None, use_errno=True)
    if libc.prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0) or libc.prctl(PR_SET_PDEATHSIG, int(signal.SIGTERM), 0, 0, 0):
        raise OSError(ctypes.get_errno(), "prctl failed")


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Puts fatal signals off. They are caught, not blocked, since children would inherit a mask."""
    caught: list[int] = []
    before = {fatal: signal.signal(fatal, lambda number, _: caught.append(number)) for fatal in FATAL}
    try:
        yield
    finally:
        for fatal, handler in before.items():
            signal.signal(fatal, handler)
        if caught:
            signal.raise_signal(caught[0])


def children() -> dict[int, list[int]]:
    found: dict[int, list[int]] = {}
    for stat in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            parent = int((stat / "stat").read_bytes().rpartition(b")")[2].split()[1])
            found.setdefault(parent, []).append(int(stat.name))
    return found


def running(program: str, below: int) -> list[int]:
    """The descendants of `below` whose executable's name starts with `program`."""
    tree, family, found = children(), [below], []
    for pid in family:
        family += tree.get(pid, [])
        with contextlib.suppress(OSError):
            if pid != below and Path(f"/proc/{pid}/exe").readlink().name.startswith(program):
                found.append(pid)
    return found


def end_child(pid: int, patience_s: float) -> None:
    """Reaps a child, killing it if it outlasts `patience_s`."""
    # Raises for anything but a child of this process, whose id cannot be reused before it is reaped.
    pidfd = os.pidfd_open(pid)
    try:
        os.waitid(os.P_PIDFD, pidfd, os.WEXITED | os.WNOHANG | os.WNOWAIT)
        if not select.select([pidfd], [], [], patience_s)[0]:
            signal.pidfd_send_signal(pidfd, signal.SIGKILL)
        os.waitid(os.P_PIDFD, pidfd, os.WEXITED)
    finally:
        os.close(pidfd)


def end_descendants() -> None:
    """Only children are signalled: theirs become this process's in turn."""
    with uninterrupted():
        while left := children().get(os.getpid()):
            for pid in left:
                end_child(pid, 0)


def private_kib(pids: Iterable[int]) -> int:
    """Anonymous pages. Those of files are left out: whether they are private depends on what else runs."""
    lines = (line.split() for pid in pids for line in Path(f"/proc/{pid}/smaps_rollup").read_text().splitlines())
    return sum(int(words[1]) for words in lines if words[0] in ("Pss_Anon:", "SwapPss:"))


def ring_kib(keeper: int) -> float:
    """The pages of the rings, whether or not anybody maps them."""
    blocks = {}
    for descriptor in Path(f"/proc/{keeper}/fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            if str(descriptor.readlink()).startswith(RING):
                blocks[descriptor.stat().st_ino] = descriptor.stat().st_blocks
    return sum(blocks.values()) / 2


def cpu_seconds(pids: Iterable[int]) -> float:
    threads = (path for pid in pids for path in Path(f"/proc/{pid}/task").glob("*/schedstat"))
    return sum(int(path.read_text().split()[0]) for path in threads) / 1e9
