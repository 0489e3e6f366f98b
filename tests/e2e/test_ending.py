"""However a session ends, its programs are warned, and nothing of it remains."""

import time
from pathlib import Path

import pytest
from harness import traces
from harness.cluster import PROMPT, SHELL
from harness.images import add_to_repository
from harness.machine import FIRST
from harness.waiting import until

FOREVER = "1h"

# Where no cgroup limits processes, each forker's parent exits, so their number stays the same.
STUBBORN = """
import os, signal, sys, time
for number in signal.SIGTERM, signal.SIGHUP:
    signal.signal(number, signal.SIG_IGN)
multiplies, give_up = sys.argv[1] == "True", time.monotonic() + 60
if os.fork():
    sys.exit()
os.setsid()
if os.fork():
    time.sleep(60)
    sys.exit()
os.nice(19)
print("forking", flush=True)
while time.monotonic() < give_up:
    try:
        if os.fork() and not multiplies:
            os._exit(0)
        if os.getpid() % 2 and os.getpid() != os.getsid(0):
            os.setsid()
    except BlockingIOError:
        pass
"""

UNTIDY = """
cat /proc/self/cgroup >memberships
echo -n $BERTH_SCRATCH >scratch
mkdir -p $BERTH_SCRATCH/locked/deep && chmod 0 $BERTH_SCRATCH/locked
ln -s $PWD $BERTH_SCRATCH/link
exec 3</user-environment/bin/greet
python3 stubborn.py $0
read
"""


@pytest.mark.parametrize(("way", "state"), [("cancel", "cancelled"), ("walltime", "expired"), ("exit", "completed")])
def test_nothing_remains(either, work, way, state):
    add_to_repository(work / "repository", "stack/1:v1")
    (work / "stubborn.py").write_text(STUBBORN)
    either.up(timeouts__grace="500ms", policy__max_pids=12, uenv__repositories=work / "repository")
    enforces, mark = either.node()["enforces"], f"mark-{work.name}"
    options = ["--uenv=stack", *(["--walltime=8s"] if way == "walltime" else [])]
    terminal = either.terminal("session", *options, "--", "bash", "-c", UNTIDY, "pids" in enforces, env={"MARK": mark})
    terminal.expect(b"forking")
    cgroups, scratch = traces.cgroups((work / "memberships").read_text()), Path((work / "scratch").read_text())
    assert traces.processes(mark) and scratch.exists() and traces.mounts(scratch.parent.name)
    assert (bool(cgroups), bool(traces.loop_devices(work))) == ("cgroup" in enforces, "users" in enforces)
    if way == "cancel":
        either.run("cancel", 1)
    elif way == "exit":
        terminal.type(b"\r")
    terminal.finish()
    # No waiting here: the exit code comes after the cleaning.
    assert traces.processes(mark) == []
    assert [path for path in (*cgroups, scratch.parent) if path.exists()] == []
    assert traces.mounts(scratch.parent.name) == set()
    assert (either.show(1)["state"], either.node()["sessions"]) == (state, 0)
    assert (work / "stubborn.py").exists()
    # Another test's namespace may have been copied from the sandbox's, and the kernel lets go of devices lazily.
    until(lambda: not traces.loop_devices(work), "the loop device to go")
    until(lambda: not traces.processes(work / "repository/images"), "squashfuse to end")


@pytest.mark.parametrize(
    "argv", [("bash", "job"), SHELL, ("sh", "-c", "bash job; touch went-on")], ids=["alone", "shell", "script"]
)
def test_a_program_that_traps_sigterm_is_left_in_peace_for_its_grace(either, work, argv):
    (work / "job").write_text(
        "trap 'echo hung up; exit' HUP\n"
        "trap 'echo warned; read word; echo saved $word; exit' TERM\n"
        "echo started; while :; do sleep 0.05; done\n"
    )
    either.up(timeouts__grace=FOREVER)
    terminal = either.terminal("session", "--", *argv)
    if argv == SHELL:
        terminal.expect(PROMPT)
        terminal.type(b"bash job\r")
    terminal.expect(b"started")
    either.run("cancel", 1)
    terminal.expect(b"warned")
    assert either.show(1)["state"] == "stopping"
    assert "not running" in either.refusal("launch", 1, "--", "true")
    terminal.type(b"all\r")
    terminal.expect(b"saved all")
    terminal.finish()
    assert b"Session 1 ended: cancelled by" in terminal.seen
    assert not (work / "went-on").exists()


def test_sigkill_comes_no_sooner_than_the_grace(cluster):
    client = cluster.start("session", "--", "bash", "-c", "trap '' TERM; echo ready; sleep 1000")
    assert client.stdout.readline() == b"ready\n"
    began = time.monotonic()
    cluster.run("cancel", 1, "--wait")
    assert time.monotonic() - began >= 2
    assert client.wait() == 137


@pytest.mark.parametrize("way", ["exit", "cancel"])
def test_a_plain_shell_does_not_wait_for_the_grace(either, way):
    terminal = either.up(timeouts__grace=FOREVER).terminal("session", "--", *SHELL)
    terminal.expect(PROMPT)
    terminal.type(b"sleep 1000 & bash --norc\r")
    terminal.expect(PROMPT)
    if way == "exit":
        terminal.type(b"exit\r")
        terminal.expect(PROMPT)
        terminal.type(b"exit 0\r")
    else:
        either.run("cancel", 1, "--wait")
    terminal.finish()
    assert either.show(1)["state"] == {"exit": "completed", "cancel": "cancelled"}[way]


@pytest.mark.root
def test_root_without_cgroups_leaves_no_process_either(clusters, guest, work):
    """As in most containers."""
    cluster = clusters()
    hide = 'umount -nl /sys/fs/cgroup && exec "$@"'
    cluster.prefix = ["unshare", "--mount", "--propagation=private", "sh", "-c", hide, "-"]
    cluster.up(timeouts__grace="200ms").prefix = []
    assert not {"cgroup", "memory", "pids"} & set(cluster.node()["enforces"])
    (work / "stubborn.py").write_text(STUBBORN)
    script, mark = "python3 stubborn.py False; read", f"mark-{work.name}"
    terminal = guest(cluster, FIRST).terminal("session", "--", "bash", "-c", script, env={"MARK": mark})
    terminal.expect(b"forking")
    terminal.type(b"\r")
    assert (terminal.finish(), traces.processes(mark), cluster.node()["state"]) == (0, [], "up")


def test_down_leaves_nothing(either, work):
    session = either.up().detached("--", "sleep", "1000")
    scratch = Path(either.sh(session, "echo $BERTH_SCRATCH"))
    cgroups = traces.cgroups(either.sh(session, "cat /proc/self/cgroup"))
    either.run("down")
    assert traces.processes(either.home) == []
    assert [path for path in (scratch.parent, *(cgroup.parent for cgroup in cgroups)) if path.exists()] == []


@pytest.fixture
def freezer(work):
    """A v1 freezer, whose processes outlive SIGKILL."""
    lines = Path("/proc/self/cgroup").read_text().splitlines()
    own = next((line.split(":")[2] for line in lines if ":freezer:" in line), None)
    if own is None:
        pytest.skip("only the v1 freezer makes a process unkillable")
    path = Path(f"/sys/fs/cgroup/freezer{own}") / f"berthtest-{work.name}"
    path.mkdir()
    yield path
    (path / "freezer.state").write_text("THAWED")
    until(lambda: not (path / "cgroup.procs").read_text(), "the thawed process to end")
    path.rmdir()


@pytest.mark.root
def test_a_process_that_cannot_be_killed_is_reported_and_drains_the_node(clusters, freezer):
    cluster = clusters().up(timeouts__grace="100ms")
    terminal = cluster.terminal("session", "--", "sh", "-c", 'echo "$$ $BERTH_SCRATCH."; exec sleep 100')
    pid, scratch = terminal.match(rb"(\d+) (.*)\.\r").groups()
    (freezer / "cgroup.procs").write_bytes(pid)
    (freezer / "freezer.state").write_text("FROZEN")
    until(lambda: (freezer / "freezer.state").read_text() == "FROZEN\n", "the process to freeze")
    cluster.run("cancel", 1, "--wait")
    assert terminal.finish() == 255
    assert "could not be killed" in cluster.show(1)["reason"]
    node = cluster.node()
    assert node["state"] == "drained" and "cannot be killed" in node["reason"]
    (freezer / "freezer.state").write_text("THAWED")
    until(lambda: not Path(scratch.decode()).exists(), "the sandbox to be removed after all")
    cluster.run("node", "resume", "n1")
    cluster.run("session", "--", "true")
