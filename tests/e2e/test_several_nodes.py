"""Sessions on more than one node, and berth from inside them."""

import pytest
from harness import traces
from harness.images import add_to_repository
from harness.waiting import until

WHERE = "echo $BERTH_NODE $BERTH_NODE_RANK $BERTH_NODELIST"


@pytest.fixture
def cluster(clusters):
    return clusters().up("--nodes=2")


def test_the_whole_request(either, work):
    add_to_repository(work / "site", "prgenv-gnu/24.11:v1")
    either.up("-N3", "--label=n2:gpu_type=GH200", "--label=n3:gpu_type=GH200", uenv__repositories=work / "site")
    request = "--nodes=2 --walltime=4h --constraint=gpu_type:GH200 --uenv=prgenv-gnu/24.11:v1"
    terminal = either.terminal("session", *request.split(), env={"MARK": f"mark-{work.name}"})
    terminal.expect(b"Session 1 on n2,n3")
    terminal.type(
        b"berth launch --all --label -- sh -c '/user-env*/bin/greet; sleep 999 >/dev/null 2>&1 &' | sort; exit\r"
    )
    terminal.expect(b"0: prgenv-gnu/24.11:v1\r\n1: prgenv-gnu/24.11:v1\r\n")
    assert terminal.finish() == 0
    assert traces.processes(f"mark-{work.name}") == []
    assert [node["sessions"] for node in either.json("nodes")["items"]] == [0, 0, 0]


def test_programs_start_on_the_first_node_unless_told_otherwise(cluster):
    session = cluster.detached("-N2")
    assert cluster.sh(session, WHERE) == "n1 0 n1,n2"
    assert cluster.sh(session, WHERE, "--node=n2") == cluster.sh(session, WHERE, "--node=1") == "n2 1 n1,n2"
    cluster.terminal("attach", session, "--node=n2", "--command", WHERE).expect(b"n2 1 n1,n2")
    assert "n1, n2" in cluster.refusal("launch", session, "--node=n3", "--", "true")


def test_launch_on_all_labels_whole_lines_and_returns_the_highest_code(cluster):
    script = 'printf "$BERTH_NODE "; cat; echo oh >&2; printf end; exit $((3 + BERTH_NODE_RANK))'
    session = cluster.detached("-N2")
    code, out, err = cluster.attempt("launch", session, "--all", "--label", "--", "sh", "-c", script, input=b"in\n")
    assert (code, sorted(err.splitlines())) == (4, [b"0: oh", b"1: oh"])
    assert sorted(out.splitlines()) == [b"0: end", b"0: n1 in", b"1: end", b"1: n2 in"]


def test_a_session_lives_while_a_program_runs_on_any_node(cluster):
    first = cluster.terminal("session", "-N2", "--", "sh", "-c", "echo ready; read _")
    first.expect(b"ready")
    second = cluster.terminal("attach", 1, "--node=n2", "--command", "echo ready; read; exit 5")
    second.expect(b"ready")
    first.type(b"\r")
    assert (first.finish(), cluster.show(1)["state"]) == (0, "running")
    second.type(b"\r")
    assert (second.finish(), cluster.show(1)["exit_code"]) == (5, 5)


def test_inside_a_session_berth_needs_no_id_and_no_login(either):
    session = either.up("-N2").detached("-N2")
    script = "export BERTH_HOME=/nowhere LOADED=yes; cd /usr; berth launch --node n2 -- sh -c 'echo $LOADED $PWD'"
    assert either.sh(session, script) == "yes /usr"
    terminal = either.script(session, f"BERTH_HOME=/nowhere berth attach --node n2 --command '{WHERE}; exit 6'")
    terminal.expect(b"n2 1")
    assert terminal.finish() == 6


def test_the_credential_inside_is_good_for_that_session_alone(cluster):
    own, other = cluster.detached(), cluster.detached()
    for command in (
        f"launch {other} -- true",
        f"show {other}",
        f"cancel {other}",
        "session --detach",
        "token create",
        "node drain n1",
        "node join-token",
    ):
        assert "only that session" in cluster.refusal("launch", own, "--", "berth", *command.split())
    assert len(cluster.sh(own, "berth list").splitlines()) == 2


def test_a_task_launched_from_inside_ends_with_its_launcher(cluster):
    session = cluster.detached("-N2")
    terminal = cluster.script(session, "berth launch --node n2 -- sh -c 'echo ready; exec sleep 1000'")
    terminal.expect(b"ready")
    terminal.type(b"~.")
    until(lambda: not cluster.show(session)["terminals"], "both programs to end")
