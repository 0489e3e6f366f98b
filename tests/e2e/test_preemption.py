"""Classes, checkpoints, reservations, and asking for more nodes."""

import shutil
from datetime import datetime, timedelta

import pytest
from harness.api import Api
from harness.cluster import PROMPT
from harness.faults import gate, open_shell
from harness.labs import EXAMPLES, apply, restart_controller, states, step, wait_for
from harness.machine import FIRST
from harness.waiting import until

PREEMPTED = b"[berth] Allocation preempted. Session suspended. Use 'berth attach 1' to reconnect after rescheduling."


def queued(cluster, *options):
    return int(cluster.run("session", "--detach", "--no-wait", *options))


def when(cluster, session, state):
    events = cluster.json("events", session)["items"]
    return next(
        datetime.fromisoformat(event["time"]) for event in events if event["type"] == f"berth.session.{state}.v1"
    )


def test_the_example_job_goes_on_from_its_checkpoint(cluster, work):
    job = shutil.copy(EXAMPLES / "checkpoint.py", work)
    terminal, _ = open_shell(cluster, "--exclusive", "--checkpoint", "signal", "-t", "1h")
    terminal.type(f"{job} 1000000\n".encode())
    terminal.expect(b"starting at 0")
    urgent = cluster.detached("--exclusive", "--class", 5)
    reached = int(terminal.match(rb"checkpoint at (\d+)")[1])
    assert terminal.finish() == 255 and PREEMPTED in terminal.seen
    waiting = cluster.show(1)
    assert (
        waiting["state"] == "pending"
        and waiting["reason"].startswith("preempted")
        and waiting["walltime_left"][:3] == "59m"
    )
    restart_controller(cluster)
    returning = cluster.terminal("attach", 1, "--keep", "--", "cat")
    returning.expect(b"is queued: position 1")
    cluster.run("cancel", urgent)
    cluster.wait_for_state(1, "running")
    limit = reached + 5
    assert cluster.run("attach", 1, "--", job, limit) == f"starting at {reached}\ntotal {sum(range(limit))}"
    assert states(cluster, 1)[4:9] == ["running", "paused", "pending", "resuming", "ready"]


def test_a_checkpoint_keeps_its_terminal_and_refuses_new_ones(cluster, work):
    terminal, _ = open_shell(cluster, "--exclusive", "--checkpoint", "signal")
    handler = f"echo sav''ing; {gate(work / 'go')}; echo sa''ved; exit"
    terminal.type(f"""sleep 600 & sh -c 'trap "{handler}" USR1; echo wor""king; {gate("never")}'\n""".encode())
    terminal.expect(b"working")
    socket = Api.of(cluster).terminal(1, command="echo here; cat")
    socket.expect(b"here")
    urgent = queued(cluster, "--exclusive", "--class", 1)
    terminal.expect(b"saving")
    assert "being paused (preempted)" in cluster.refusal("launch", 1, "--", "true")
    assert cluster.show(urgent)["state"] == "pending"
    (work / "go").touch()
    assert b"User defined signal" not in terminal.expect(b"saved")
    assert terminal.finish() == 255 and PREEMPTED in terminal.seen
    while not any(said["type"] == "exit" for said in socket.said):
        socket.pump()
    assert socket.said[-1]["code"] == -1
    cluster.wait_for_state(urgent, "ready")


def test_a_checkpoint_has_its_time_and_no_more(clusters):
    cluster = clusters().up(timeouts__checkpoint="1s")
    script = f"trap 'echo deaf' USR1; echo ready; {gate('never')}"
    terminal = cluster.terminal("session", "--exclusive", "--checkpoint", "signal", "--", "sh", "-c", script)
    terminal.expect(b"ready")
    cluster.detached("--exclusive", "--class", 1)
    assert terminal.finish() == 255 and b"deaf" in terminal.seen and PREEMPTED in terminal.seen


@pytest.mark.root
def test_the_fewest_and_lowest_are_taken(clusters):
    cluster = clusters().up(node__memory="900M")
    for memory, rank in ((100, 1), (100, 1), (200, 2), (200, 1), (300, 10)):
        cluster.detached("--mem", memory, "--class", rank)
    cluster.detached("--mem", 200, "--class", 5)
    assert [one["id"] for one in cluster.json("list")["items"] if one["state"] != "ready"] == [4]


@pytest.mark.parametrize("options", [("--class", 10), ("--sensitive",)])
def test_some_sessions_are_never_taken(cluster, options):
    kept, urgent = cluster.detached("--exclusive", *options), queued(cluster, "--exclusive", "--class", 10)
    assert (cluster.show(urgent)["state"], cluster.show(kept)["changing"]) == ("pending", False)
    cluster.run("cancel", kept)
    cluster.wait_for_state(urgent, "ready")


@pytest.mark.root
def test_classes_are_capped(clusters, guest):
    user = guest(clusters().up(tenant__ml__users=FIRST.name, tenant__ml__max_class=3), FIRST)
    assert "limits.max_class, which is 0" in user.refusal("session", "--class", 1, "--detach")
    assert "tenant.ml.max_class, which is 3" in user.refusal("session", "--class", 4, "-A", "ml", "--detach")
    assert user.show(user.detached("--class", 3, "-A", "ml"))["class"] == 3


def test_a_slot_is_held_and_never_booked_twice(cluster):
    slot = cluster.show(queued(cluster, "--exclusive", "--start", "+1h", "-t", "1h", "--reservation-id", "exam"))
    assert (slot["state"], slot["nodes"]) == ("scheduled", ["n1"])
    restart_controller(cluster)
    assert "no room" in cluster.refusal("session", "--detach", "--no-wait", "--start", "+90m", "--end", "+3h")
    following = queued(cluster, "--exclusive", "--start", slot["timeslot_end"], "-t", "1h")
    short, long = cluster.detached("-t", "30m"), queued(cluster, "-t", "90m")
    assert [cluster.show(one)["state"] for one in (following, long)] == ["scheduled", "pending"]
    assert "reserved" in cluster.refusal("extend", short, "1h") and "reserved" in cluster.refusal(
        "extend", slot["id"], "1m"
    )
    cluster.run("cancel", slot["id"])
    cluster.wait_for_state(long, "ready")
    assert "which is past" in cluster.refusal("session", "--start", "2001-01-01T09:00", "--end", "2001-01-02")


def test_setup_begins_before_the_slot_and_its_end_expires_the_session(cluster):
    apply(cluster, lead="1s", setup=[step("files", "touch ready")])
    session = queued(cluster, "--template", "lab", "--start", "+4s", "--end", "+7s")
    slot = cluster.wait_for_state(session, "expired")
    start, end = (datetime.fromisoformat(slot[key]) for key in ("timeslot_start", "timeslot_end"))
    assert states(cluster, session) == ["pending", "scheduled", "starting", "ready", "stopping", "expired"]
    # Never early; how late is for a busy machine to say.
    assert when(cluster, session, "starting") >= start - timedelta(seconds=2)
    assert (
        when(cluster, session, "ready") >= start - timedelta(seconds=0.5) and when(cluster, session, "stopping") >= end
    )


def test_work_is_graded_when_the_slot_ends_even_if_paused(cluster):
    apply(cluster, evidence=["answer"], rubric=[step("right", "grep -q 42 answer", points=10)])
    paused, working = (cluster.detached("--template", "lab", "--end", "+8s") for _ in range(2))
    cluster.sh(paused, "echo 42 > answer")
    cluster.run("pause", paused)
    terminal = cluster.script(working, "echo 42 > answer; PS1='ask> ' exec bash --norc")
    terminal.expect(PROMPT)
    for session in (paused, working):
        assert cluster.wait_for_state(session, "expired")["score"]["points"] == 10
        assert states(cluster, session)[-4:] == ["collecting", "grading", "stopping", "expired"]
    assert terminal.finish() == 129


def test_more_nodes_are_asked_for_once_per_shortfall(clusters, work):
    asked = work / "asked"
    command = f"echo $BERTH_VCLUSTER $BERTH_FOR_SESSION $BERTH_NODES_WANTED >> {asked}"
    cluster = clusters().up(vcluster__interactive__provision=command)
    wide = queued(cluster, "--exclusive", "-N", 3)
    until(asked.exists, "the command")
    restart_controller(cluster)
    cluster.run("up", "--nodes", 3)
    cluster.wait_for_state(wide, "ready")
    narrow, _ = queued(cluster), queued(cluster)
    wait_for(cluster, narrow, lambda _: asked.read_text().count("\n") > 1)
    assert asked.read_text() == f"interactive {wide} 2\ninteractive {narrow} 1\n"
