"""Collecting and grading, with the example lab, and through the death of the controller."""

import hashlib
import io
import tarfile

import pytest
from harness.cluster import PROMPT
from harness.faults import gate, open_shell, stopped
from harness.labs import EXAMPLES, apply, restart_controller, states, step, steps, wait_for
from harness.machine import FIRST
from harness.waiting import until

MEND = "sed -i 's/sum = atol/sum += atol/' sum.c"


def evidence(cluster, session):
    with tarfile.open(fileobj=io.BytesIO(cluster.attempt("evidence", session)[1])) as archive:
        return {entry.name: archive.extractfile(entry).read() if entry.isfile() else None for entry in archive}


def test_the_example_lab_is_graded_when_its_shell_ends(either):
    cluster = either.up()
    cluster.run("template", "apply", "-", input=(EXAMPLES / "build-lab.yaml").read_bytes())
    terminal, _ = open_shell(cluster, "--template", "build-lab")
    terminal.type(f"{MEND}; cat README\n".encode())
    terminal.expect(b"Hint.")
    terminal.expect(PROMPT)
    terminal.type(b"exit\n")
    assert terminal.finish() == 0 and b"Score: 10 of 10" in terminal.seen
    assert states(cluster, 1)[-5:] == ["running", "collecting", "grading", "stopping", "completed"]
    files = evidence(cluster, 1)
    sums = dict(reversed(line.split("  ")) for line in files.pop(".berth/SHA256SUMS").decode().splitlines())
    assert sums == {name: hashlib.sha256(data).hexdigest() for name, data in files.items()}
    (screen,) = (data for name, data in files.items() if name.startswith(".berth/screens/"))
    assert b"sum +=" in files["sum.c"] and b"\nHint. Look" in screen and b"\x1b" not in screen
    assert [output["path"] for output in cluster.json("outputs", 1)["items"]] == ["sum.c"]


@pytest.mark.parametrize(("answer", "passed"), [(MEND, [True, True, True]), ("true", [True, False, True])])
def test_the_example_lab_survives_the_controller_in_each_phase(cluster, work, answer, passed):
    cluster.run("template", "apply", EXAMPLES / "build-lab.yaml")
    lab = cluster.json("template", "show", "build-lab")
    del lab["version"], lab["created_at"], lab["warm_ready"]
    phases = {**lab.pop("pipelines"), "grading": lab.pop("rubric")}
    (work / "runs").touch()
    (work / "runs").chmod(0o666)
    for phase, listed in phases.items():
        for one in listed:
            one["run"] = f"echo '{one['name']}' >> {work}/runs; {one['run']}"
        listed[-1]["run"] = f"touch {work}/in-{phase}; {gate(work / phase)}; {listed[-1]['run']}"
        listed[-1]["timeout"] = "5m"
    apply(cluster, rubric=phases.pop("grading"), **phases, **lab)

    def interrupt(phase):
        until((work / f"in-{phase}").exists, phase)
        # Its step ends while nobody listens.
        with stopped(cluster.pids()[0]):
            (work / phase).touch()
            restart_controller(cluster)

    cluster.run("session", "--template", "build-lab", "--detach", "--no-wait")
    interrupt("setup")
    cluster.wait_for_state(1, "ready")
    cluster.sh(1, answer)
    restart_controller(cluster)
    finishing = cluster.start("finish", 1)
    for phase in ("collect", "grading", "teardown"):
        interrupt(phase)
    assert finishing.wait(60) == 0
    score = cluster.show(1)["score"]
    assert ([check["passed"] for check in score["checks"]], score["points"], score["max"]) == (
        passed,
        5 + 5 * passed[1],
        10,
    )
    assert sorted((work / "runs").read_text().splitlines()) == sorted(steps(cluster.show(1)))


@pytest.mark.root
def test_the_owner_can_neither_read_nor_touch_the_checks(cluster, guest, work):
    owner = guest(cluster, FIRST)
    check = f"echo $$ > {work}/pid; {gate(work / 'go')}; test ! -e private -a ! -e out && grep -q secret-answer answer"
    apply(cluster, evidence=["answer", "out"], rubric=[step("right", check, points=1.5)])
    assert "secret-answer" not in owner.run("template", "show", "lab") + owner.run("template", "list", "-o", "json")
    assert "only an admin" in owner.refusal("template", "delete", "lab")
    session, spy = owner.detached("--template", "lab"), owner.detached()
    owner.sh(session, "echo secret-answer > answer; touch private; ln -s /etc/passwd out")
    viewer = owner.script(session, "trap '' HUP; echo typing; cat")
    viewer.expect(b"typing")
    finishing = owner.start("finish", session)
    assert viewer.finish() == 129 and b"is ending: finished by" in viewer.seen
    pid = int(until(lambda: (work / "pid").exists() and (work / "pid").read_text(), "the check"))
    assert "not running" in owner.refusal("launch", session, "--", "true")
    assert "another user" in owner.refusal("logs", spy + 1)
    assert "secret" not in owner.sh(
        spy, f"cat /proc/{pid}/cmdline; ! cat /proc/{pid}/environ && ! ls /proc/{pid}/cwd/ && ! kill -0 {pid}"
    )
    (work / "go").touch()
    assert finishing.wait(60) == 0 and owner.show(session)["score"]["points"] == 1.5


@pytest.mark.parametrize(
    ("check", "score"), [({"run": "no-such-tool"}, None), ({"run": "sleep 600", "timeout": "200ms"}, 0)]
)
def test_a_fault_of_the_grader_is_no_score_but_a_slow_answer_is(cluster, check, score):
    session = cluster.detached("--template", apply(cluster, rubric=[{"name": "only"} | check]))
    code = cluster.attempt("finish", session)[0]
    ended = cluster.show(session)
    assert (code, ended["state"], ended["score"] and ended["score"]["points"]) == (
        (255, "failed", None) if score is None else (0, "completed", 0)
    )
    assert ("grading failed: the check only" in ended["reason"]) == (score is None)


def test_work_on_a_lost_node_is_not_scored_zero(clusters, work):
    cluster = clusters().up("--nodes", 2, timeouts__node_lost="3s", node__scratch=work)
    session = cluster.detached("--template", apply(cluster, rubric=[step("right", "test -e answer")]))
    cluster.sh(session, "touch answer")
    with stopped(cluster.pids()[1]):
        cluster.wait_for_state(session, "interrupted")
        assert "it was not graded: the workspace on n1 is out of reach" in cluster.refusal("finish", session)
    assert wait_for(cluster, session, lambda found: found["state"] == "failed")["score"] is None


def test_cancel_grades_nothing_and_finish_passes_over_what_is_not_there(cluster):
    graded, plain = cluster.detached("--template", apply(cluster, rubric=[step("right", "true")])), cluster.detached()
    cluster.run("cancel", graded, "--wait")
    cluster.run("finish", plain)
    assert (states(cluster, graded)[-3:], cluster.show(graded)["score"]) == (["ready", "stopping", "cancelled"], None)
    assert states(cluster, plain)[-3:] == ["ready", "stopping", "completed"]


def test_a_fault_of_the_grader_is_told_on_pipes_too(cluster):
    code, _, said = cluster.attempt("session", "--template", apply(cluster, rubric=[step("x", "./none")]), "--", "true")
    assert (code, said) == (0, b"[berth] Session 1: grading failed: the check x exited with code 127.\n")
