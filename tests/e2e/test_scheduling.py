"""Who gets which nodes, and when."""

import signal

import pytest
from harness.machine import FIRST, SECOND
from harness.waiting import PATIENCE, until


def queue(cluster, *options):
    return cluster.detached("--no-wait", *options)


def test_constraints_choose_nodes_and_what_never_fits_is_refused(clusters):
    cluster = clusters().up("-N2", "--label=n2:gpu_type=GH200", node__cpus=4, node__memory="8G")
    assert cluster.show(cluster.detached("--constraint=gpu_type:GH200"))["nodes"] == ["n2"]
    for options, words in (
        (["-C", "gpu_type:A100"], "gpu_type:A100"),
        (["-N2", "-C", "gpu_type:GH200"], "gpu_type:GH200"),
        (["-N3"], "3 nodes"),
        (["--cpus=5"], "5 CPUs"),
        (["--mem=9G"], "9G of memory"),
        (["--gpus=1"], "1 GPU"),
    ):
        line = cluster.refusal("session", *options)
        assert "never fit" in line and words in line
    assert len(cluster.json("list", "--all")["items"]) == 1


def test_first_come_first_served_with_all_nodes_or_none(clusters):
    cluster = clusters().up("-N2")
    holder = cluster.detached("--exclusive", "-t1h")
    large, small = queue(cluster, "-N2", "--exclusive"), queue(cluster)
    shown = [cluster.show(session) for session in (large, small)]
    assert [(one["state"], one["nodes"], one["queue"]["position"]) for one in shown] == [
        ("pending", [], 1),
        ("pending", [], 2),
    ]
    assert shown[0]["queue"]["estimated_start"] >= cluster.show(holder)["deadline"]
    assert "not running" in cluster.refusal("launch", small, "--", "true")
    cluster.run("cancel", holder)
    assert cluster.wait_for_state(large, "ready")["nodes"] == ["n1", "n2"]
    assert cluster.show(small)["queue"]["position"] == 1
    cluster.run("cancel", large)
    cluster.wait_for_state(small, "ready")


def test_a_waiting_client_shows_its_place_and_then_starts(cluster):
    holder = cluster.detached("--exclusive", "-t2h")
    terminal = cluster.terminal("session", "--", "echo", "my turn", cols=200)
    terminal.match(rb"position 1, estimated start in (1h 59m|2h).*; waiting for resources")
    cluster.run("cancel", holder)
    terminal.expect(b"my turn")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL], ids=["interrupted", "killed"])
def test_a_client_that_gives_up_while_queued_leaves_no_session(clusters, number):
    cluster = clusters().up(timeouts__disconnect="3s")
    cluster.detached("--exclusive")
    client = cluster.start("session", "--", "true")
    until(lambda: len(cluster.json("list")["items"]) == 2, "the request to be queued")
    client.send_signal(number)
    assert client.wait(PATIENCE) in (128 + number, -number)
    assert cluster.wait_for_state(2, "cancelled")["started_at"] is None


def test_a_long_wait_is_told_without_a_terminal_too(cluster):
    holder = cluster.detached("--exclusive")
    client = cluster.start("session", "--", "true")
    assert b"Session 2 is queued: position 1" in client.stderr.readline()
    cluster.run("cancel", holder)
    assert client.communicate(timeout=PATIENCE) == (b"", b"") and client.returncode == 0


def test_vclusters_have_their_own_nodes_queue_and_limits(clusters):
    cluster = clusters().up(
        "-N3",
        vcluster__interactive__nodes="n1",
        vcluster__whole='{nodes = "n[2-3]", exclusive = true, max_nodes = 1, max_walltime = "1h"}',
    )
    assert [cluster.show(cluster.detached("-p", "whole"))["nodes"] for _ in range(2)] == [["n2"], ["n3"]]
    assert cluster.show(queue(cluster, "-p", "whole"))["state"] == "pending"
    assert [cluster.show(cluster.detached())["nodes"] for _ in range(2)] == [["n1"], ["n1"]]
    for option, words in (("-N2", "at most"), ("-t2h", "limit of 1h"), ("-tunbounded", "limit of 1h")):
        assert words in cluster.refusal("session", "-p", "whole", option)
    assert "interactive, whole" in cluster.refusal("session", "-p", "other")


@pytest.mark.root
def test_a_vcluster_admits_only_its_tenants(clusters, guest):
    cluster = clusters().up(vcluster__interactive__tenants="ml-team", **{"tenant__ml-team__users": FIRST.name})
    first, second = guest(cluster, FIRST), guest(cluster, SECOND)
    assert first.show(first.detached())["tenant"] == "ml-team"
    assert "only for these tenants: ml-team" in second.refusal("session")
    assert "not a member" in second.refusal("session", "--tenant=ml-team")


def test_limits_per_user(clusters):
    cluster = clusters().up(limits__sessions_per_user=1, limits__terminals_per_user=1)
    cluster.script(cluster.detached(), "echo ready; read").expect(b"ready")
    assert "limit" in cluster.refusal("session")
    assert "limit" in cluster.refusal("launch", 1, "--", "true")


def test_drain_resume_and_remove(cluster):
    running = cluster.detached()
    cluster.run("node", "drain", "n1")
    waiting = queue(cluster)
    assert (cluster.node()["state"], cluster.show(waiting)["state"]) == ("draining", "pending")
    assert cluster.sh(running, "echo on") == "on"
    asked = cluster.terminal("node", "remove", "n1")
    asked.expect(b"(1) will fail at once. Remove it? [y/N]")
    asked.type(b"\n")
    assert asked.finish() == 255
    cluster.run("node", "resume", "n1")
    cluster.wait_for_state(waiting, "ready")

    cluster.run("node", "drain", "n1")
    cluster.run("cancel", running, waiting, "--wait")
    stranded = queue(cluster)
    assert cluster.node()["state"] == "drained"
    cluster.run("node", "remove", "n1")
    assert "n1 was removed" in cluster.wait_for_state(stranded, "failed")["reason"]
    assert cluster.json("nodes")["items"] == []
