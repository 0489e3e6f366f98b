"""Templates and their pipelines, ports, health checks and prepared workspaces."""

import pytest
from harness.faults import gate
from harness.labs import EXAMPLES, apply, restart_controller, step, steps, wait_for
from harness.machine import FIRST, SECOND
from harness.waiting import until


def test_a_session_keeps_the_version_that_it_began_with(cluster, work):
    apply(cluster, teardown=[step("say", f"echo one > {work}/said")], session={"lifecycle": {"walltime": "7m"}})
    session = cluster.detached("--template", "lab")
    for _ in range(2):
        apply(cluster, teardown=[step("say", f"echo two > {work}/said")])
    assert cluster.json("template", "show", "lab")["version"] == 2
    cluster.run("template", "delete", "lab")
    restart_controller(cluster)
    assert "no template" in cluster.refusal("session", "--template", "lab")
    cluster.run("cancel", session, "--wait")
    assert (work / "said").read_text() == "one\n" and cluster.show(session)["lifecycle"]["walltime"] == "7m"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_template_reads_the_same_however_it_was_saved(cluster, work, encoding):
    cluster.run("template", "apply", EXAMPLES / "build-lab.yaml")
    text = (EXAMPLES / "build-lab.yaml").read_text()
    (work / "saved").write_text(text.replace("rubric:", "Rubric:"), encoding, newline="\r\n")
    cluster.run("template", "apply", work / "saved")
    cluster.run("template", "apply", "-", input=cluster.run("template", "show", "build-lab").encode())
    assert cluster.json("template", "show", "build-lab")["version"] == 1
    (work / "saved").write_text(text.replace("needs: [task]", "needs: [tsak]"), encoding, newline="\r\n")
    line = text[: text.index("needs: [task]")].count("\n") + 1
    assert f"saved: line {line}: the step hint needs tsak" in cluster.refusal("template", "apply", work / "saved")


def test_steps_run_by_their_needs_and_side_by_side(cluster):
    setup = [
        step("last", "cat left right > both; echo $BERTH_VAR_LEVEL >> both", "left", "right", "spare"),
        step("left", f"echo l > left; {gate('right')}"),
        step("right", f"echo r > right; {gate('left')}"),
        step("spare", "exit 4", optional=True),
        step("mend", "true", "spare", skip_when="steps.spare.exit_code != 4"),
        step("hints", "true", skip_when="variables.level == 'hard' and variables.count > 2 and session.id == 1"),
    ]
    apply(cluster, setup=setup, variables={"level": "easy", "count": 1})
    assert "it has: count, level" in cluster.refusal("session", "--template", "lab", "--var", "levl=hard")
    assert "a whole number" in cluster.refusal("session", "--template", "lab", "--var", "count=many")
    terminal = cluster.terminal(
        "session", "--template", "lab", "--var", "level=hard", "--var", "count=3", "--", "cat", "both"
    )
    assert terminal.finish() == 0 and b"l\r\nr\r\nhard" in terminal.seen and b"setup: spare failed" in terminal.seen
    assert steps(cluster.show(1)) == dict.fromkeys(["last", "left", "right", "mend"], "succeeded") | {
        "spare": "failed",
        "hints": "skipped",
    }


@pytest.mark.parametrize(
    ("failing", "tries", "reason"),
    [
        ({"run": "exit 3", "max_retries": 2}, 3, "the setup step bad exited with code 3"),
        ({"run": "exit 3", "max_retries": 9}, 4, "retry budget of 3"),
        ({"run": "sleep 600", "timeout": "200ms"}, 1, "timed out"),
    ],
)
def test_a_failed_setup_fails_the_session_and_is_torn_down(cluster, work, failing, tries, reason):
    setup = [{"name": "bad", "retry_delay": "10ms"} | failing, step("never", "true", "bad")]
    apply(cluster, retry_budget=3, setup=setup, teardown=[step("undo", f"touch {work}/undone")])
    assert reason in cluster.refusal("session", "--template", "lab", "--detach")
    failed = cluster.show(1)
    assert (failed["state"], failed["steps"][0]["attempts"], steps(failed)["never"]) == ("failed", tries, "waiting")
    assert (work / "undone").exists() and cluster.node()["sessions"] == 0


def test_a_step_that_recovers_goes_on_and_its_output_is_logged(cluster):
    apply(cluster, setup=[step("flaky", "echo try; test -e once || ! touch once", max_retries=1, retry_delay="10ms")])
    assert cluster.run("logs", cluster.detached("--template", "lab")) == "try\ntry"


def test_a_server_from_setup_lives_on_and_starts_again_after_a_pause(cluster, work):
    server = f"({gate(work / 'go')}; echo serving on $BERTH_PORT_WEB) &"
    apply(cluster, ports=["web"], setup=[step("once", "echo x >> once"), step("server", server, "once", always=True)])
    session = cluster.detached("--template", "lab")
    (work / "go").touch()
    until(lambda: cluster.run("logs", session) == f"serving on {cluster.show(session)['ports']['web']}", "the server")
    cluster.run("pause", session)
    cluster.run("resume", session)
    until(lambda: cluster.run("logs", session).count("serving") == 2, "the second server")
    assert cluster.sh(session, "cat once") == "x"


def test_ports_are_released_at_every_kind_of_end(clusters):
    cluster = clusters().up(node__ports="18500-18501")
    apply(cluster, ports=["a", "b"])
    apply(cluster, "broken", ports=["a", "b"], setup=[step("bad", "false")])
    for end in ("cancel", "pause", "finish"):
        cluster.run(end, cluster.detached("--template", "lab"))
    cluster.detached("--template", "lab", "-t", "1s")
    cluster.refusal("session", "--template", "broken")
    for _ in range(2):
        assert (
            cluster.run("session", "--template", "lab", "--", "sh", "-c", "echo $BERTH_PORT_A $BERTH_PORT_B")
            == "18500 18501"
        )
    assert "3 ports" in cluster.refusal("session", "--template", apply(cluster, ports=["a", "b", "c"]))


def test_a_failing_health_check_shows(cluster):
    session = cluster.detached("--template", apply(cluster, health="test ! -e sick", health_interval="100ms"))
    for script, healthy in (("true", True), ("touch sick", False), ("rm sick", True)):
        cluster.sh(session, script)
        wait_for(cluster, session, lambda found, wanted=healthy: (found["health"] or {}).get("healthy") == wanted)
        assert ("unhealthy" in cluster.run("show", session)) != healthy
    kinds = [event["type"] for event in cluster.json("events", session)["items"] if "health" in event["type"]]
    assert kinds == ["berth.health.failed.v1", "berth.health.recovered.v1"]


@pytest.mark.root
def test_a_prepared_workspace_goes_to_one_user_alone(cluster, guest):
    users = [guest(cluster, FIRST), guest(cluster, SECOND)]
    apply(
        cluster,
        warm=1,
        variables={"level": "easy"},
        setup=[step("slow", "id -u > made-by; echo $BERTH_SESSION_ID > made-in")],
    )
    seen = set()
    for user in users:
        until(lambda: cluster.json("template", "show", "lab")["warm_ready"], "a prepared workspace")
        assert cluster.node()["sessions"] == 0 and cluster.json("list")["items"] == []
        script = "echo $(ls -A) $(stat -c %u * | sort -u) $(cat made-by made-in); touch mine"
        *files, owner, maker, made_in = user.run("session", "--template", "lab", "--", "sh", "-c", script).split()
        assert (files, int(owner)) == (["made-by", "made-in"], user.user.uid) and 60600 <= int(maker) < 61100
        seen.add(made_in)
    assert len(seen) == 2
    assert users[0].run("session", "--template", "lab", "--var", "level=hard", "--", "cat", "made-by") == str(FIRST.uid)


def test_an_empty_pool_falls_back_to_setup(cluster):
    apply(cluster, warm=1, setup=[step("slow", f"test $USER != berth-warm || {{ {gate('never')}; }}; echo built > f")])
    assert cluster.run("session", "--template", "lab", "--", "cat", "f") == "built"
    cluster.run("template", "delete", "lab")
    until(lambda: cluster.node()["sessions"] == 0, "the pool to be given up")


def test_what_is_given_goes_over_the_template_even_if_it_is_the_default(clusters):
    cluster = clusters().up("--nodes", 2)
    apply(cluster, session={"resources": {"nodes": 2}, "class": 3})
    for options, wanted in (((), (2, 3)), (("-N", 1), (1, 3)), (("-f", "-"), (2, 0))):
        session = cluster.show(cluster.detached("--template", "lab", *options, input=b"Class: 0"))
        assert (len(session["nodes"]), session["class"]) == wanted
    assert "no vcluster" in cluster.refusal("template", "apply", "-", input=b"{name: x, session: {vcluster: nope}}")


@pytest.mark.root
def test_a_fixed_template_gives_nobody_more_time(cluster, guest):
    student = guest(cluster, FIRST)
    apply(cluster, fixed=True, variables={"level": "hard"}, session={"lifecycle": {"walltime": "5m"}})
    for options in (("-t", "9h"), ("--end", "+9h"), ("--var", "level=easy")):
        assert "is fixed" in student.refusal("session", "--template", "lab", *options)
    session = student.detached("--template", "lab")
    assert "is fixed" in student.refusal("extend", session, "1h") and "is fixed" in student.refusal("pause", session)
    cluster.run("pause", session)
