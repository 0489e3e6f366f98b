"""What the figures were measured on."""

import os
import platform
import re
import subprocess
import time
from pathlib import Path

from .settings import Settings


def version(*argv: str) -> str:
    done = subprocess.run(argv, capture_output=True, text=True, stdin=subprocess.DEVNULL, timeout=30)
    return (done.stdout + done.stderr).strip().split(",")[0]


def describe(settings: Settings) -> dict[str, str]:
    model = re.search(r"^model name\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    about = {
        "date": time.strftime("%Y-%m-%d"),
        "processor": model[1] if model else platform.machine(),
        "cores": str(len(os.sched_getaffinity(0))),
        "memory": f"{os.sysconf('SC_PHYS_PAGES') * os.sysconf('SC_PAGE_SIZE') / (1 << 30):.0f} GiB",
        "kernel": platform.release(),
        "load at the start": f"{os.getloadavg()[0]:.2f}",
        "berth": version(str(settings.binaries / "berth"), "--version"),
    }
    if {"ssh", "jump"} & set(settings.peers):
        about["ssh"] = version("ssh", "-V")
    if "srun" in settings.peers:
        about["Slurm"] = version("slurmd", "-V")
    return about | {"rounds": str(settings.rounds), "scale": f"{settings.scale:g}"}
