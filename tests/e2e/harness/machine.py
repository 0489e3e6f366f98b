"""Gives the tests, when they run as root, a mount namespace with accounts of their own. The machine is untouched."""

import contextlib
import ctypes
import os
import stat
import subprocess
from dataclasses import dataclass
from pathlib import Path

CLONE_NEWNS = 0x20000
MNT_DETACH = 2
libc = ctypes.CDLL(None, use_errno=True)


@dataclass
class User:
    name: str
    uid: int
    groups: tuple[int, ...] = ()


TEAM = 61100
FIRST = User("berth-first", 61101, (TEAM,))
SECOND = User("berth-second", 61102)


def mount(*arguments):
    subprocess.run(["mount", "--no-mtab", *map(str, arguments)], check=True)


@contextlib.contextmanager
def isolated(stage):
    if os.geteuid() != 0:
        yield
        return
    if libc.unshare(CLONE_NEWNS) != 0:
        raise OSError(ctypes.get_errno(), "cannot make a mount namespace")
    # Cut off from the machine first; then shared, as on a node that systemd has booted.
    mount("--make-rprivate", "/")
    mount("--make-rshared", "/")
    passwd, group = Path("/etc/passwd").read_text(), Path("/etc/group").read_text()
    for user in (FIRST, SECOND):
        (stage / user.name).mkdir(mode=0o700)
        os.chown(stage / user.name, user.uid, user.uid)
        passwd += f"{user.name}:x:{user.uid}:{user.uid}::{stage / user.name}:/bin/bash\n"
        group += f"{user.name}:x:{user.uid}:\n"
    (stage / "passwd").write_text(passwd)
    (stage / "group").write_text(f"{group}berth-team:x:{TEAM}:{FIRST.name}\n")
    covered = ["/etc/passwd", "/etc/group", "/dev/fuse", "/dev/net/tun"]
    # Open to all, as udev leaves them.
    for device in covered[2:]:
        os.mknod(stage / Path(device).name, stat.S_IFCHR, os.stat(device).st_rdev)
        (stage / Path(device).name).chmod(0o666)
    for path in covered:
        mount("--bind", stage / Path(path).name, path)
    try:
        yield
    finally:
        for path in covered:
            libc.umount2(path.encode(), MNT_DETACH)
