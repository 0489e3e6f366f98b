"""A task on pipes behaves as a local command."""

import random
import signal
import subprocess
from pathlib import Path

import pytest
from harness.faults import stopped
from harness.waiting import PATIENCE, until


@pytest.fixture
def cluster(either):
    """With session 1 ready."""
    either.up().detached()
    return either


def test_streams_stay_apart_and_berth_adds_nothing(cluster):
    script = "[ -t 1 ] || echo out >/dev/stdout; echo err >/dev/stderr; exit 7"
    for where in (("launch", 1), ("attach", 1), ("session",)):
        assert cluster.attempt(*where, "--", "sh", "-c", script) == (7, b"out\n", b"err\n")


def test_input_arrives_whole_with_its_end(cluster, work):
    assert cluster.run("launch", 1, "--", "sort", input=b"b\na") == "a\nb"
    data = random.Random(2).randbytes(12 << 20)
    assert cluster.attempt("launch", 1, "--", "cat", input=data) == (0, data, b"")
    (work / "in").write_bytes(data[:100_000])
    with (work / "in").open() as source, (work / "out").open("w") as sink:
        assert cluster.start("launch", 1, "--", "cat", stdin=source, stdout=sink).wait(PATIENCE) == 0
    assert (work / "out").read_bytes() == data[:100_000]


def test_a_task_may_leave_its_input_unread(cluster):
    assert cluster.attempt("launch", 1, "--", "head", "-c1", input=b"x" * (8 << 20)) == (0, b"x", b"")


def test_arguments_arrive_as_they_are(cluster):
    words = ["", "a b", "$HOME", "--all", "\udcff"]
    assert cluster.attempt("launch", 1, "--", "printf", "%s|", *words)[1] == b"|a b|$HOME|--all|\xff|"


def test_signals_are_forwarded(cluster):
    names = ["INT", "QUIT", "USR1", "USR2"]
    script = f"""
import signal
for name in {names}:
    signal.signal(signal.Signals["SIG" + name], lambda *_: None)
caught = [signal.Signals["SIG" + name] for name in {names}]
signal.pthread_sigmask(signal.SIG_BLOCK, caught)
print("ready", flush=True)
while True:
    print(signal.sigwait(caught).name, flush=True)
"""
    client = cluster.start("launch", 1, "--", "python3", "-c", script)
    assert client.stdout.readline() == b"ready\n"
    for name in names:
        client.send_signal(signal.Signals[f"SIG{name}"])
        assert client.stdout.readline() == f"SIG{name}\n".encode()
    client.terminate()
    assert client.wait(PATIENCE) == 128 + signal.SIGTERM


def test_exit_codes_are_a_shells(cluster, work):
    (work / "plain").write_text("")
    for argv, wanted, words in (
        (["no-such-program"], 127, b"[berth] no-such-program: command not found\n"),
        (["./plain"], 126, b"[berth] ./plain: cannot be run"),
        (["/"], 126, b"[berth] /: cannot be run"),
        (["sh", "-c", "kill -KILL $$"], 137, b""),
    ):
        code, stdout, stderr = cluster.attempt("launch", 1, "--", *argv)
        assert (code, stdout) == (wanted, b"") and stderr.startswith(words)


def test_a_closed_reader_ends_the_client_and_the_task(cluster):
    client = cluster.start("launch", 1, "--", "yes")
    assert client.stdout.readline() == b"y\n"
    client.stdout.close()
    assert (client.wait(PATIENCE), client.stderr.read()) == (128 + signal.SIGPIPE, b"")
    until(lambda: not cluster.show(1)["terminals"], "the task to end")


def test_a_stalled_reader_holds_up_nobody_else_and_loses_nothing(cluster):
    stalled = cluster.start("launch", 1, "--", "head", "-c", 20 << 20, "/dev/zero", stderr=subprocess.DEVNULL)
    assert stalled.stdout.read(1) == b"\0"
    assert cluster.sh(1, "echo other") == "other"
    assert len(stalled.stdout.read()) == (20 << 20) - 1


def test_a_task_that_holds_its_pipes_lock_holds_up_no_other(cluster, work):
    session, mux = cluster.detached(), cluster.pids()[2]
    # With output waiting in the pipe, a splice from a quiet socket sleeps with the pipe's lock.
    program = f"""import os, socket, time
quiet = socket.socketpair()
print(os.getpid(), flush=True)
while not os.path.exists("{work}/go"): time.sleep(0.01)
os.write(1, b"waiting")
os.splice(quiet[0].fileno(), 1, 1)"""
    holder = cluster.start("launch", session, "--", "python3", "-c", program)
    pid = int(holder.stdout.readline())
    with stopped(mux):
        (work / "go").touch()
        until(lambda: "unix" in Path(f"/proc/{pid}/wchan").read_text(), "the splice")
    assert cluster.sh(session, "echo free") == "free"
