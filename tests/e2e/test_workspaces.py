"""Tasks, pausing, snapshots, and the loss of a node during work."""

import io
import tarfile

import pytest
from harness.faults import gate, kill, open_shell, stopped
from harness.labs import restart_controller, states, wait_for
from harness.waiting import until

FILL = r"""cd $BERTH_WORKSPACE; mkdir -p deep/er empty; echo text > deep/er/file; ln deep/er/file hard
ln -s /etc/passwd out; ln -s deep/er near; mkfifo fifo; echo x > $'odd\nname \xff'; head -c 3000000 /dev/urandom > big
truncate -s 2G sparse; echo end >> sparse; chmod 4751 big
touch -d '2001-02-03 04:05:06.789' hard deep; chmod 500 deep/er"""
DESCRIBE = r"""cd $BERTH_WORKSPACE; find . -printf '%p %y %m %n %T@ %l\n' | sort | cat -v; md5sum big hard
stat -c %s sparse; test $(du -k sparse | cut -f1) -lt 100"""


def task_states(session):
    return [task["state"] for task in session["tasks"]]


def archives(cluster):
    return list(cluster.home.glob("storage/sessions/*/archives/*"))


def test_tasks_run_in_order_and_go_to_the_log(cluster, work):
    session = cluster.detached()
    for script in (f"{gate(work / 'go')}; echo first", "echo second >&2; exit 3", "read line || echo third"):
        cluster.run("submit", session, "--", "sh", "-c", script)
    assert task_states(cluster.wait_for_state(session, "running")) == ["running", "queued", "queued"]
    restart_controller(cluster)
    (work / "go").touch()
    assert [task["exit_code"] for task in cluster.wait_for_state(session, "ready")["tasks"]] == [0, 3, 0]
    assert cluster.run("logs", session).split() == ["first", "second", "third"]
    assert states(cluster, session)[-3:] == ["ready", "running", "ready"]


def test_a_session_waits_for_its_tasks_after_its_shell_has_gone(cluster, work):
    terminal, _ = open_shell(cluster)
    for script in (gate(work / "go"), "echo last"):
        cluster.run("submit", 1, "--", "sh", "-c", script)
    terminal.type(b"exit 0\n")
    assert terminal.finish() == 0
    (work / "go").touch()
    assert task_states(cluster.wait_for_state(1, "completed")) == ["succeeded", "succeeded"]


def test_a_workspace_is_the_same_on_another_node(either):
    cluster = either.up("--nodes", 2)
    session = cluster.detached("--cpus", 0, "--exclusive")
    first = cluster.show(session)["nodes"][0]
    cluster.sh(session, FILL)
    before = cluster.sh(session, DESCRIBE)
    cluster.run("pause", session)
    paused = cluster.show(session)
    assert (paused["state"], paused["reason"], paused["nodes"], cluster.node(first)["sessions"]) == (
        "paused",
        "manual",
        [],
        0,
    )
    assert "`berth resume" in cluster.refusal("launch", session, "--", "true")
    cluster.run("submit", session, "--", "echo", "waited")
    cluster.run("node", "drain", first)
    restart_controller(cluster)
    assert cluster.show(session)["walltime_left"] == paused["walltime_left"]
    cluster.run("resume", session)
    assert cluster.show(session)["nodes"] not in ([], [first])
    assert cluster.sh(session, DESCRIBE) == before
    until(lambda: "waited" in cluster.run("logs", session), "the task")
    assert "paused resuming ready" in " ".join(states(cluster, session))
    cluster.run("cancel", session, "--wait")
    until(lambda: not archives(cluster), "the workspace to be discarded")


def test_each_node_keeps_its_own_workspace_and_an_emptied_one_stays_empty(clusters):
    cluster = clusters().up("--nodes", 2)
    session = cluster.detached("-N", 2)
    for script, wanted in (("echo $BERTH_NODE_RANK > f", ["0: 0", "1: 1"]), ("rm f", [])):
        cluster.sh(session, f"cd $BERTH_WORKSPACE; {script}", "--all")
        cluster.run("pause", session)
        cluster.run("resume", session)
        assert sorted(cluster.sh(session, "cat $BERTH_WORKSPACE/f || true", "--all", "--label").splitlines()) == wanted


def test_a_workspace_over_the_limit_is_set_aside(clusters, work):
    cluster = clusters().up(limits__workspace="100K", node__scratch=work)
    session = cluster.detached()
    cluster.sh(session, "head -c 1000000 /dev/urandom > $BERTH_WORKSPACE/big")
    assert "limits.workspace" in (complaint := cluster.refusal("pause", session))
    (aside,) = work.glob("berth-unsaved-*")
    assert str(aside) in complaint and (aside / "big").stat().st_size == 1000000


def test_the_least_recently_used_session_makes_room(clusters, work):
    cluster = clusters().up(vcluster__interactive__max_active=3)
    working = cluster.detached()
    cluster.run("submit", working, "--", "sh", "-c", gate(work / "never"))
    used, (terminal, _) = cluster.detached(), open_shell(cluster)
    cluster.sh(used, "true")
    cluster.detached()
    assert terminal.finish() == 255 and b"Session 3 is paused to make room" in terminal.seen
    assert [(one["state"], one["reason"]) for one in cluster.json("list")["items"]] == [
        ("running", None),
        ("ready", None),
        ("paused", "capacity"),
        ("ready", None),
    ]


def test_only_an_idle_session_is_paused(clusters, work):
    cluster = clusters().up(vcluster__interactive__idle_pause="3s")
    working = cluster.detached()
    cluster.run("submit", working, "--", "sh", "-c", gate(work / "go"))
    talking = cluster.terminal("session", "--", "sh", "-c", "while echo .; do sleep 0.1; done")
    talking.expect(b".")
    idle = cluster.terminal("session", "--", "cat")
    assert idle.finish() == 255 and b"it was idle for 3 seconds" in idle.seen
    assert [one["state"] for one in cluster.json("list")["items"]] == ["running", "running", "paused"]
    (work / "go").touch()
    assert cluster.wait_for_state(working, "paused")["reason"] == "idle"


@pytest.mark.parametrize(("choice", "runs"), [("retry", 2), ("continue", 1)])
def test_after_a_lost_node_a_task_runs_again_only_if_asked(clusters, work, choice, runs):
    cluster = clusters().up("--nodes", 2, timeouts__node_lost="3s", node__scratch=work)
    session = cluster.detached()
    cluster.run("submit", session, "--", "sh", "-c", "echo $BERTH_NODE >> runs; test $BERTH_NODE = n2 || sleep 600")
    cluster.run("submit", session, "--", "true")
    until((work / "runs").exists, "the task")
    with stopped(cluster.pids()[1]):
        cluster.wait_for_state(session, "interrupted")
        assert "`berth retry" in cluster.refusal("resume", session)
        cluster.run(choice, session)
        done = wait_for(cluster, session, lambda found: task_states(found)[1] == "succeeded")
    assert (done["nodes"], task_states(done)[0]) == (["n2"], "succeeded" if runs == 2 else "dropped")
    assert len((work / "runs").read_text().split()) == runs


def test_a_workspace_outlives_its_keeper(cluster):
    session = cluster.detached()
    cluster.sh(session, "echo kept > $BERTH_WORKSPACE/f")
    kill(cluster.pids()[1])
    cluster.run("up")
    cluster.wait_for_state(session, "interrupted")
    cluster.run("continue", session)
    assert cluster.sh(session, "cat $BERTH_WORKSPACE/f") == "kept"


def test_a_snapshot_comes_back_whole(either):
    cluster = either.up()
    session = cluster.detached()
    cluster.sh(session, FILL)
    before = cluster.sh(session, DESCRIBE)
    cluster.run("snapshot", "create", session, "one")
    assert "exists" in cluster.refusal("snapshot", "create", session, "one")
    cluster.sh(session, "cd $BERTH_WORKSPACE; rm big; touch new")
    cluster.run("snapshot", "restore", session, "one")
    assert cluster.sh(session, DESCRIBE) == before
    assert "paused resuming ready" in " ".join(states(cluster, session))
    cluster.run("pause", session)
    cluster.run("snapshot", "create", session, "two")
    cluster.run("snapshot", "delete", session, "one")
    assert "no snapshot one" in cluster.refusal("snapshot", "restore", session, "one")
    cluster.run("cancel", session, "--wait")
    assert [snapshot["name"] for snapshot in cluster.json("snapshot", "list", session)["items"]] == ["two"]
    with tarfile.open(fileobj=io.BytesIO(cluster.attempt("snapshot", "get", session, "two")[1])) as archive:
        assert archive.extractfile("./deep/er/file").read() == b"text\n"
    until(lambda: len(archives(cluster)) == 1, "the other archives to be discarded")


def test_a_failed_restore_leaves_the_workspace_whole(cluster):
    session = cluster.detached()
    cluster.sh(session, "echo earlier > $BERTH_WORKSPACE/f")
    cluster.run("snapshot", "create", session, "one")
    (archive,) = archives(cluster)
    archive.write_bytes(archive.read_bytes().replace(b"earlier", b"altered"))
    cluster.sh(session, "echo present > $BERTH_WORKSPACE/f")
    assert "the hash differs" in cluster.refusal("snapshot", "restore", session, "one")
    assert cluster.sh(session, "cat $BERTH_WORKSPACE/f") == "present"


def test_a_session_that_cannot_resume_stays_paused(cluster, work):
    session = cluster.detached()
    cluster.sh(session, "echo kept > $BERTH_WORKSPACE/f")
    cluster.run("pause", session)
    (archive,) = archives(cluster)
    archive.rename(work / "away")
    assert "session 1 is paused" in cluster.refusal("resume", session)
    (work / "away").rename(archive)
    cluster.run("resume", session)
    assert cluster.sh(session, "cat $BERTH_WORKSPACE/f") == "kept"


def test_an_ended_sessions_data_goes_after_its_retention(clusters):
    cluster = clusters().up(limits__retention="1s")
    ended, live = cluster.detached(), cluster.detached()
    for session in (ended, live):
        cluster.sh(session, "echo x | tee $BERTH_OUTPUTS/f $BERTH_WORKSPACE/f")
        cluster.run("snapshot", "create", session, "one")
    cluster.run("cancel", ended, "--wait")
    until(
        lambda: not list(cluster.home.glob("*/sessions/1-*")) and not cluster.json("outputs", ended)["items"], "removal"
    )
    assert "no longer kept" in cluster.refusal("logs", ended) and not list(cluster.home.glob("logs/1-*"))
    cluster.run("snapshot", "restore", live, "one")
