"""The controller and its agents agree again on what runs, and the metrics and the log say how."""

import shutil
import subprocess
import time
import urllib.error
import urllib.request

import pytest
from harness.faults import is_running, kill, logged, open_shell, shell_pid, stopped, wait_for_end, wait_for_viewers
from harness.waiting import PATIENCE, until


def scrape(cluster, token=None):
    headers = {"Authorization": f"Bearer {cluster.run('token', 'create') if token is None else token}"}
    request = urllib.request.Request(cluster.json("status")["controller"]["url"] + "/metrics", headers=headers)
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=PATIENCE) as answer:
        return answer.read().decode()


def metric(cluster, name, **labels):
    """The sum of the series that have these labels, of which there must be one."""
    series = [line.rpartition(" ") for line in scrape(cluster).splitlines()]
    wanted = [f'{label}="{value}"' for label, value in labels.items()]
    found = [value for key, _, value in series if key.split("{")[0] == name and all(word in key for word in wanted)]
    assert found, f"there is no {name}{labels}"
    return sum(map(float, found))


def rounds(cluster):
    return logged(cluster.home / "controller.log", "session_reconciliation_complete")


def background(cluster, *options, first=":"):
    """Starts a session with nobody attached; returns its id and its program's pid."""
    path = cluster.work / "pid"
    path.write_text("")
    session = cluster.detached(*options, "--", "sh", "-c", f"{first}; echo $$ > pid; while :; do sleep 1 & wait; done")
    return session, int(until(path.read_text, "the program"))


def restart_with_database(cluster, backup=None):
    kill(cluster.pids()[0])
    for path in cluster.home.glob("controller.db*"):
        path.unlink()
    for path in backup.iterdir() if backup else ():
        shutil.copy(path, cluster.home)
    cluster.up()


def back_up(cluster):
    kill(cluster.pids()[0])
    backup = cluster.work / "backup"
    backup.mkdir()
    for path in cluster.home.glob("controller.db*"):
        shutil.copy(path, backup)
    cluster.up()
    return backup


def test_a_five_second_outage_keeps_everything(cluster):
    terminal, pid = open_shell(cluster)
    _, job = background(cluster)
    idle = cluster.detached()
    kill(cluster.pids()[0])
    time.sleep(5)
    cluster.up()
    assert shell_pid(terminal) == pid and is_running(job)
    assert [cluster.show(session)["state"] for session in (1, 2, idle)] == ["running", "running", "ready"]
    last = until(lambda: rounds(cluster)[1:], "the log line")[-1]
    assert last.pop("duration_ms").isdigit()
    assert last == {"agent_id": "n1", "sessions_killed": "0", "sessions_preserved": "3", "sessions_failed": "0"}
    assert metric(cluster, "berth_sessions_preserved_total", agent_id="n1") == 3


def test_orphans_of_an_empty_database_get_sigterm_grace_and_sigkill(clusters, work):
    cluster = clusters().up(reconcile__grace="2s", timeouts__grace="5m")
    _, stubborn = background(cluster, first="trap 'touch warned' TERM")
    terminal, _ = open_shell(cluster)
    restart_with_database(cluster)
    wait_for_end(stubborn)
    assert time.time() - (work / "warned").stat().st_mtime >= 1
    assert terminal.finish() != 0
    assert metric(cluster, "berth_sessions_killed_total", agent_id="n1", reason="server_restart") == 2
    assert cluster.detached() == 3


def test_orphans_are_only_listed_if_so_configured(clusters):
    cluster = clusters().up(reconcile__orphans="report", reconcile__interval="200ms")
    _, job = background(cluster, "--walltime", "10m", first="trap '' HUP")
    restart_with_database(cluster)
    seen = len(rounds(cluster))
    until(lambda: len(rounds(cluster)) > seen + 2, "periodic rounds")
    assert is_running(job) and len(cluster.json("nodes")["items"][0]["orphans"]) == 1
    assert "orphans: 1" in cluster.run("nodes")
    assert metric(cluster, "berth_sessions_killed_total") == 0


def test_a_restored_database_keeps_what_it_knows_and_settles_the_rest(cluster):
    known, known_job = background(cluster)
    ended, _ = background(cluster)
    backup = back_up(cluster)
    cluster.run("cancel", ended, "--wait")
    _, orphan = background(cluster)
    restart_with_database(cluster, backup)
    wait_for_end(orphan)
    assert is_running(known_job) and cluster.show(known)["state"] == "running"
    assert "no longer has it" in cluster.wait_for_state(ended, "interrupted")["reason"]
    assert cluster.detached() == 4


def test_an_old_session_is_not_mistaken_for_a_new_one_of_its_number(clusters):
    cluster = clusters().up("--nodes", 2, "--label", "n1:side=old", "--label", "n2:side=new")
    backup = back_up(cluster)
    terminal, old = open_shell(cluster, "-C", "side:old")
    with stopped(cluster.pids()[2]), stopped(terminal.client.pid):
        kill(cluster.pids()[0])
        for path in backup.iterdir():
            shutil.copy(path, cluster.home)
        # `up` waits for every node, and n1 is to stay away until the number has been given out again.
        up = cluster.start("up")
        until(lambda: cluster.attempt("nodes")[0] == 0, "the controller")
        assert cluster.detached("-C", "side:old", "--no-wait") == 1
    assert up.wait(PATIENCE) == 0
    wait_for_end(old)
    assert terminal.finish() != 0
    cluster.wait_for_state(1, "ready")
    assert cluster.run("launch", 1, "--", "echo", "new") == "new"


def test_a_tmux_server_that_outlives_its_pty_is_kept_if_known_and_killed_if_not(cluster):
    terminal, _ = open_shell(cluster)
    terminal.type(b"tmux -f/dev/null -Stmux new -d -P -F 'server=#{pid}.' 'sleep 1000'\n")
    server = int(terminal.match(rb"server=(\d+)\.")[1])
    terminal.type(b"~.")
    wait_for_viewers(cluster, 1)
    kill(cluster.pids()[0])
    cluster.up()
    assert is_running(server) and cluster.show(1)["state"] == "running"
    restart_with_database(cluster)
    wait_for_end(server)


def test_equal_names_on_two_agents_are_told_apart(clusters):
    cluster = clusters().up("--nodes", 2, "--label", "n1:side=a", "--label", "n2:side=b")
    _, known = background(cluster, "--name", "same", "-C", "side:a")
    backup = back_up(cluster)
    _, orphan = background(cluster, "--name", "same", "-C", "side:b")
    restart_with_database(cluster, backup)
    wait_for_end(orphan)
    assert is_running(known)
    assert [metric(cluster, "berth_sessions_killed_total", agent_id=node) for node in ("n1", "n2")] == [0, 1]


def test_a_late_ack_counts_as_a_failure_and_keeps_the_sessions(clusters):
    cluster = clusters().up(reconcile__ack_timeout="500ms", reconcile__interval="200ms")
    terminal, pid = open_shell(cluster)
    with stopped(cluster.pids()[1]):
        until(lambda: metric(cluster, "berth_session_reconciliations_total", result="failed") >= 2, "failed rounds")
        waiting = cluster.detached("--no-wait")
    cluster.wait_for_state(waiting, "ready")
    assert shell_pid(terminal) == pid


def test_metrics_need_a_token_pass_promtool_and_count(cluster):
    with pytest.raises(urllib.error.HTTPError, match="401"):
        scrape(cluster, token="")
    open_shell(cluster)
    cluster.run("cancel", cluster.detached(), "--wait")
    subprocess.run(["promtool", "check", "metrics"], input=scrape(cluster), text=True, check=True)
    for value, name, labels in [
        (1, "berth_session_reconciliations_total", {"agent_id": "n1", "result": "success"}),
        (0, "berth_session_reconciliations_total", {"agent_id": "n1", "result": "partial"}),
        (1, "berth_sessions_killed_total", {"agent_id": "n1", "reason": "manual"}),
        (0, "berth_sessions_killed_total", {"agent_id": "n1", "reason": "orphaned"}),
        (1, "berth_reconciliation_duration_seconds_count", {"agent_id": "n1"}),
        (1, "berth_sessions", {"state": "running"}),
        (2, "berth_queue_wait_seconds_count", {}),
        (1, "berth_terminals", {"agent_id": "n1"}),
    ]:
        assert metric(cluster, name, **labels) == value, name
    assert all(metric(cluster, "berth_relayed_bytes_total", direction=way) > 0 for way in ("in", "out"))
    assert metric(cluster, "berth_node_round_trip_seconds", agent_id="n1") > 0
