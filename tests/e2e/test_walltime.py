"""Time limits, and the warnings about time."""

import signal
from datetime import datetime, timedelta

from harness.cluster import signal_process
from harness.waiting import until

READ = ("--", "sh", "-c", "echo ready; read _")


def length(session):
    return datetime.fromisoformat(session["deadline"]) - datetime.fromisoformat(session["started_at"])


def test_the_agent_enforces_it_without_the_controller(cluster, work):
    script = "trap 'touch warned; exit' TERM; echo ready; while :; do sleep 0.05; done"
    terminal = cluster.terminal("session", "-t6s", "--", "bash", "-c", script)
    controller = cluster.pids()[0]
    terminal.expect(b"ready")
    signal_process(controller, signal.SIGSTOP)
    try:
        until((work / "warned").exists, "SIGTERM at the deadline")
    finally:
        signal_process(controller, signal.SIGCONT)
    terminal.expect(b"[berth] Session 1 ended: walltime reached.")
    assert (cluster.show(1)["state"], cluster.show(1)["reason"]) == ("expired", "walltime reached")


def test_the_terminal_is_warned_ten_minutes_and_one_minute_before(cluster):
    terminals = {b"10 minutes": cluster.terminal("session", "-t606s", *READ)}
    terminals[b"1 minute"] = cluster.terminal("session", "-t66s", *READ)
    for left, terminal in terminals.items():
        terminal.expect(b"[berth] Warning: walltime ends in %s." % left)


def test_extend_moves_the_deadline_within_the_vclusters_limit(clusters):
    cluster = clusters().up(vcluster__interactive__max_walltime="2h")
    extended = cluster.detached("-t5s")
    cluster.run("extend", extended, "1h")
    assert "limit of 2h" in cluster.refusal("extend", extended, "1h")
    witness = cluster.detached("-t5s")
    cluster.wait_for_state(witness, "expired")
    assert cluster.sh(extended, "echo alive") == "alive"
    assert length(cluster.show(extended)) == timedelta(hours=1, seconds=5)
    assert "not running" in cluster.refusal("extend", witness, "1m")


def test_the_ways_to_write_a_walltime(cluster):
    for text, seconds in (("4h", 14400), ("90s", 90), ("1-12:00:00", 129600), ("30", 1800), ("10:30", 630)):
        assert length(cluster.show(cluster.detached("--walltime", text))) == timedelta(seconds=seconds)
    assert cluster.show(cluster.detached("--walltime=unbounded"))["deadline"] is None


def test_an_idle_session_is_warned_and_not_killed(clusters):
    terminal = clusters().up(timeouts__idle_warning="2s").terminal("session", "-t", "3h12m50s", *READ)
    terminal.match(rb"\[berth\] Warning: session idle for \d+ seconds\. Walltime remaining: 3h 1\dm\.")
    terminal.type(b"\r")
    assert terminal.finish() == 0
