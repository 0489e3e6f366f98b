"""Live upgrade of an agent, to good binaries and bad."""

import os
import shutil
import signal
from pathlib import Path

import pytest
from harness.cluster import signal_process
from harness.faults import gate, logged, open_shell, shell_pid, wait_for_end
from harness.machine import FIRST
from harness.waiting import PATIENCE, until


@pytest.fixture
def installed(stage, work):
    """The daemons' binary, which a test may replace."""
    (work / "bin").mkdir()
    os.link(stage / "bin/berth", work / "bin/berth")
    return work / "bin/berth"


def start(clusters, stage, installed, user=None):
    cluster = clusters(user, installed).up()
    cluster.binary = stage / "bin/berth"
    return cluster, cluster.home / "nodes/n1/agent.log"


def install(path, contents, mode=0o755):
    path.unlink(missing_ok=True)
    path.write_bytes(contents)
    path.chmod(mode)


@pytest.mark.parametrize("user", [None, pytest.param(FIRST, marks=pytest.mark.root)], ids=["own", "ordinary"])
def test_an_upgrade_runs_the_new_binary_and_keeps_every_terminal(clusters, stage, installed, work, user):
    cluster, log = start(clusters, stage, installed, user)
    terminal, pid = open_shell(cluster)
    kept, kept_pid = open_shell(cluster)
    kept.type(b"~d")
    kept.finish()
    task = cluster.start("launch", 1, "--", "sh", "-c", f"echo begin; {gate('go')}; echo end; exit 3", bufsize=0)
    assert task.stdout.readline() == b"begin\n"
    _, keeper, _ = cluster.pids()
    descriptors = len(os.listdir(f"/proc/{keeper}/fd"))
    for how in ("command", "SIGHUP"):
        installed.unlink()
        shutil.copy(stage / "bin/berth", installed)
        if how == "command":
            cluster.run("node", "upgrade", "n1")
        else:
            signal_process(keeper, signal.SIGHUP)
            until(lambda: len(logged(log, "keeper_started")) == 3, "the new keeper")
        assert shell_pid(terminal) == pid
        assert cluster.pids()[1] == keeper
        assert all(Path(f"/proc/{process}/exe").samefile(installed) for process in cluster.pids()[1:])
    assert len(os.listdir(f"/proc/{keeper}/fd")) == descriptors
    cluster.terminal("attach", 2).expect(b"pid=%d." % kept_pid)
    (work / "go").touch()
    assert (task.communicate(timeout=PATIENCE), task.returncode) == ((b"end\n", b""), 3)
    assert cluster.run("session", "--", "sh", "-c", "ls /proc/$$/fd; env | grep BERTH_AGENT; :").split() == list("012")


def test_a_deadline_is_handed_over(cluster):
    _, pid = open_shell(cluster, "--walltime", "6s")
    cluster.run("node", "upgrade", "n1")
    wait_for_end(pid)
    cluster.wait_for_state(1, "expired")


def test_a_bad_binary_leaves_the_old_agent_running(clusters, stage, installed):
    cluster, log = start(clusters, stage, installed)
    terminal, pid = open_shell(cluster)
    before = cluster.pids()
    with open(installed, "rb") as good:
        cut_short = good.read(1 << 20)
    bad = [
        (b"", 0o755),
        (b"no program\n", 0o755),
        (cut_short, 0o755),
        (Path(shutil.which("true")).read_bytes(), 0o755),
        (Path(shutil.which("true")).read_bytes(), 0o644),
        (b"#!/bin/sh\nexit 1\n", 0o755),
    ]
    for contents, mode in bad:
        install(installed, contents, mode)
        assert "the old agent runs on" in cluster.refusal("node", "upgrade", "n1")
    installed.unlink()
    signal_process(before[1], signal.SIGHUP)
    until(lambda: len(logged(log, "upgrade_failed")) == len(bad) + 1, "the refusal")
    assert (cluster.pids(), shell_pid(terminal)) == (before, pid)
    os.link(stage / "bin/berth", installed)
    cluster.run("node", "upgrade", "n1")
    assert shell_pid(terminal) == pid


def test_a_bad_configuration_leaves_the_old_agent_running(clusters, work):
    (work / "berth.toml").write_text("")
    cluster = clusters().up("--config", work / "berth.toml")
    terminal, pid = open_shell(cluster)
    (work / "berth.toml").write_text("[timeouts]\ngrase = '1s'\n")
    refusal = cluster.refusal("node", "upgrade", "n1")
    (work / "berth.toml").write_text("")
    assert "timeouts.grase" in refusal
    assert shell_pid(terminal) == pid
