"""Kills, stops and watches the daemons and programs of a cluster."""

import contextlib
import re
import signal
from pathlib import Path

from .cluster import PROMPT, SHELL, signal_process
from .waiting import until


def state_of(pid):
    """The kernel's letter for it; X once it has gone."""
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0]
    except (FileNotFoundError, ProcessLookupError):
        return "X"


def is_running(pid):
    return state_of(pid) not in "ZX"


def wait_for_end(pid):
    until(lambda: not is_running(pid), f"process {pid} to end")


def kill(pid):
    signal_process(pid, signal.SIGKILL)
    wait_for_end(pid)


@contextlib.contextmanager
def stopped(pid):
    signal_process(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        with contextlib.suppress(ProcessLookupError):
            signal_process(pid, signal.SIGCONT)


def running_mux(state_dir, other_than=None):
    def look():
        pid = int((state_dir / "mux.pid").read_text() or 0)
        return pid != other_than and is_running(pid) and pid

    return until(look, "a mux")


def logged(log, event):
    """The fields of each line of `log` that tells of `event`."""
    lines = (line for line in log.read_text().splitlines() if event in line.split())
    return [dict(re.findall(r'(\w+)="?([^ "]*)', line)) for line in lines]


def shell_pid(terminal):
    """Asks the shell, and so shows that it answers."""
    terminal.type(b'echo "pid=$$."\n')
    pid = int(terminal.match(rb"pid=(\d+)\.")[1])
    terminal.expect(PROMPT)
    return pid


def open_shell(cluster, *options):
    """A new session's terminal, at its prompt, and the pid of its shell."""
    terminal = cluster.terminal("session", *options, "--", *SHELL)
    terminal.expect(PROMPT)
    return terminal, shell_pid(terminal)


def wait_for_viewers(cluster, session, *counts):
    """`counts` has one number for each terminal."""
    until(
        lambda: tuple(terminal["viewers"] for terminal in cluster.show(session).get("terminals") or ()) == counts,
        lambda: f"viewers {counts}: {cluster.show(session)}",
    )


def gate(path):
    """Shell words that wait until `path` exists."""
    return f"until [ -e {path} ]; do sleep 0.05; done"
