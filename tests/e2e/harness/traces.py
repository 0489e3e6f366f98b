"""Finds what a session has put on the machine."""

import contextlib
from pathlib import Path


def _read(path):
    with contextlib.suppress(OSError):
        return path.read_bytes()
    return b""


def processes(mark):
    """The pids of those that have `mark` in their environment or arguments."""
    mark = str(mark).encode()
    everybody = Path("/proc").glob("[0-9]*")
    return [int(path.name) for path in everybody if mark in _read(path / "environ") or mark in _read(path / "cmdline")]


def status(pid):
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return {name: value.split() for name, _, value in (line.partition(":") for line in lines)}


def cgroups(memberships):
    """The directories of a sandbox's cgroups, from /proc/self/cgroup as read inside it."""
    own = Path("/proc/self/cgroup").read_text().splitlines()
    paths = {line.split(":", 2)[2].lstrip("/") for line in memberships.splitlines() if line not in own}
    trees = [Path("/sys/fs/cgroup"), *Path("/sys/fs/cgroup").iterdir()]
    return [tree / path for tree in trees for path in paths if (tree / path).is_dir()]


def loop_devices(directory):
    """Those that hold a file below `directory`."""
    files = Path("/sys/block").glob("loop*/loop/backing_file")
    return [file for file in files if f"/{directory.name}/".encode() in _read(file)]


def mounts(word):
    """The lines with `word` in the mount table of any process."""
    tables = Path("/proc").glob("[0-9]*/mountinfo")
    return {line for table in tables for line in _read(table).splitlines() if word.encode() in line}


def network_sockets(pid):
    """The protocol of each."""
    held = {path.readlink().name for path in Path(f"/proc/{pid}/fd").iterdir()}
    tables = {name: _read(Path(f"/proc/{pid}/net/{name}")).decode() for name in ("tcp", "tcp6", "udp", "udp6")}
    rows = [(name, line.split()[9]) for name, table in tables.items() for line in table.splitlines()[1:]]
    return [name[:3] for name, inode in rows if f"socket:[{inode}]" in held]
