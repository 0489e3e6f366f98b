"""The death of the controller, the mux, the keeper and a whole node."""

import contextlib
import time
from datetime import datetime
from pathlib import Path

import pytest
from harness.cluster import PROMPT
from harness.faults import gate, is_running, kill, open_shell, shell_pid, stopped, wait_for_end
from harness.waiting import until


@contextlib.contextmanager
def without(cluster, daemon):
    controller, keeper, mux = cluster.pids()
    if daemon == "controller":
        kill(controller)
        yield
        cluster.up()
    else:
        # A keeper would replace the mux at once. One that hangs is as absent, until it is killed.
        with stopped(mux):
            yield
            kill(mux)
    assert cluster.pids()[1] == keeper


@pytest.mark.parametrize("daemon", ["controller", "mux"])
def test_an_attached_client_carries_on_after_kill_9(cluster, daemon):
    terminal, pid = open_shell(cluster)
    with without(cluster, daemon):
        terminal.type(b"echo $((6 * 7000))\n")
    terminal.expect(b"42000")
    assert shell_pid(terminal) == pid
    assert cluster.show(1)["state"] == "running"


@pytest.mark.parametrize("daemon", ["controller", "mux"])
def test_an_exit_meanwhile_is_recorded_and_told(cluster, work, daemon):
    terminal, pid = open_shell(cluster)
    terminal.type(f"echo be''gin; {gate('go')}; echo last' 'words; exit 7\n".encode())
    terminal.expect(b"begin")
    with without(cluster, daemon):
        (work / "go").touch()
        wait_for_end(pid)
    assert terminal.finish() == 7
    assert b"last words" in terminal.seen
    session = cluster.wait_for_state(1, "failed")
    assert (session["exit_code"], session["reason"]) == (7, "exited with code 7")


@pytest.mark.parametrize("daemon", ["controller", "mux"])
def test_a_deadline_meanwhile_is_enforced_recorded_and_told(cluster, daemon):
    terminal, pid = open_shell(cluster, "--walltime", "6s")
    with without(cluster, daemon):
        wait_for_end(pid)
        time.sleep(1)
        back = time.time()
    terminal.finish()
    assert b"walltime" in terminal.seen
    session = cluster.wait_for_state(1, "expired")
    assert "walltime" in session["reason"]
    assert datetime.fromisoformat(session["ended_at"]).timestamp() < back


def test_the_next_keeper_cleans_what_a_dead_one_left(cluster):
    terminal, _ = open_shell(cluster)
    terminal.type(b"""setsid sh -c 'trap "" HUP TERM; echo "left=$$ $BERTH_SCRATCH."; exec sleep 1000' &\n""")
    job, scratch = terminal.match(rb"left=(\d+) (\S+)\.\r").groups()
    _, keeper, mux = cluster.pids()
    kill(keeper)
    wait_for_end(mux)
    assert is_running(int(job)) and Path(scratch.decode()).exists()
    cluster.up()
    assert terminal.finish() == 255
    assert b"interrupted" in terminal.seen
    wait_for_end(int(job))
    until(lambda: not Path(scratch.decode()).exists(), "the scratch directory to go")
    assert "its agent died" in cluster.wait_for_state(1, "interrupted")["reason"]
    assert cluster.run("session", "--", "echo", "works") == "works"


def test_a_lost_node_interrupts_and_tells_viewers_and_goes_on_if_it_returns(clusters):
    cluster = clusters().up(timeouts__node_lost="4s")
    terminal, pid = open_shell(cluster)
    with stopped(cluster.pids()[2]):
        assert "n1 was lost" in cluster.wait_for_state(1, "interrupted")["reason"]
        assert terminal.finish() == 255
        assert b"n1 was lost" in terminal.seen
        assert cluster.json("nodes")["items"][0]["state"] == "lost"
    cluster.wait_for_state(1, "running")
    again = cluster.terminal("attach", 1)
    again.expect(b"pid=%d." % pid)
    again.expect(PROMPT.strip())
    assert shell_pid(again) == pid
