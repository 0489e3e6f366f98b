"""Sessions as jobs of a real Slurm."""

import os
import re
import signal
from datetime import datetime
from pathlib import Path

import pytest
from harness.cluster import PROMPT, SHELL, signal_process
from harness.faults import kill
from harness.labs import apply, step
from harness.machine import FIRST, SECOND
from harness.slurm import Slurm
from harness.waiting import until

pytestmark = pytest.mark.root

QUICK = {"slurm__address": "127.0.0.1", "slurm__poll": "500ms"}


@pytest.fixture(scope="session")
def shared_slurm(stage):
    slurm = Slurm(stage / "slurm")
    try:
        slurm.start()
        yield slurm
    finally:
        slurm.close()


@pytest.fixture
def slurm(shared_slurm):
    yield shared_slurm
    shared_slurm.clear()


@pytest.fixture
def login(slurm, clusters):
    """An ordinary user on a login node, whose cluster is not yet up."""
    cluster = clusters(FIRST)
    cluster.env["SLURM_CONF"] = slurm.env["SLURM_CONF"]
    return cluster


@pytest.fixture
def own(login, work):
    return login.up("--slurm", slurm__output=work / "job-%j.out", **QUICK)


def job_of(cluster, session):
    return until(lambda: cluster.show(session)["slurm_job"], "the session's job")


def wait_for_reason(cluster, session, words):
    until(lambda: words in (cluster.show(session)["reason"] or ""), lambda: cluster.show(session))


def wait_for_no_jobs(slurm):
    until(lambda: not slurm.live_jobs(), lambda: slurm("squeue"), patience=30)


def test_an_ordinary_user_gets_a_terminal_in_a_job_of_two_nodes(own, slurm):
    terminal = own.terminal("session", "-N2", "-t", "30", "--", *SHELL)
    terminal.expect(PROMPT)
    terminal.type(
        b'echo "<$SLURM_JOB_ID $BERTH_NODE $BERTH_NODELIST $(srun printenv SLURMD_NODENAME | sort | xargs)>"\n'
    )
    job = int(terminal.match(rb"<(\d+) n1 n1,n2 n1 n2>")[1])
    assert (own.show(1)["nodes"], own.show(1)["slurm_job"], own.json("nodes")["items"]) == (["n1", "n2"], job, [])
    assert (slurm.field(job, "UserName"), slurm.field(job, "TimeLimit")) == (FIRST.name, "30:00")
    assert own.sh(1, "echo $SLURMD_NODENAME", "--node", "n2") == "n2"
    terminal.type(b"exit 3\n")
    assert terminal.finish() == 3
    wait_for_no_jobs(slurm)
    assert slurm.field(job, "State") == "COMPLETED"


def test_the_job_outlasts_the_last_output_and_the_handover_of_files(own, slurm):
    script = 'echo kept >"$BERTH_OUTPUTS/result"; head -c 3000000 /dev/zero'
    client = own.start("session", "--", "sh", "-c", script)
    until(lambda: own.attempt("show", 1)[0] == 0, "the session")
    own.wait_for_state(1, "completed")
    assert (len(client.communicate()[0]), client.returncode) == (3000000, 0)
    assert [output["path"] for output in own.json("outputs", 1)["items"]] == ["result"]
    wait_for_no_jobs(slurm)


def test_resources_reach_slurm_and_jobs_share_a_host(own, slurm):
    slurm(
        "scontrol",
        "create",
        "reservation",
        "reservationname=course",
        "start=now",
        "duration=5",
        "nodes=n1",
        f"user={FIRST.name}",
    )
    try:
        flags = ("-p", "urgent", "-C", "GH200", "--reservation", "course")
        first, second = own.detached(*flags, "-c2", "--mem=100M", "-G1", "-A", "ml"), own.detached(*flags)
        shown = slurm("scontrol", "show", "job", job_of(own, first))
        for wanted in (
            "Partition=urgent",
            "Features=GH200",
            "CPUs/Task=2",
            "=100M",
            "Account=ml",
            "Reservation=course",
        ):
            assert wanted in shown
        script = "echo $BERTH_NODE $SLURM_JOB_ID ${CUDA_VISIBLE_DEVICES-none}"
        assert own.sh(first, script) == f"n1 {job_of(own, first)} 0"
        assert own.sh(second, script) == f"n1 {job_of(own, second)} none"
    finally:
        slurm.clear()
        slurm("scontrol", "delete", "reservation=course")


def test_the_token_is_hidden_and_works_once(own, slurm, work):
    job = job_of(own, own.detached())
    script = slurm("scontrol", "write", "batch_script", job, "-")
    token, mark = re.search(r"berthjoin_[\w-]+", script)[0], re.search(r"\+[0-9a-f]{16}", script)[0]
    assert token not in slurm("scontrol", "-dd", "show", "job", job) + slurm("ps", "-eww", "-o", "args")
    assert token not in own.sh(1, "env")
    address = own.json("status")["controller"]["url"].removeprefix("http://")
    for name in (f"n1{mark}", f"n2{mark}", "n3"):
        joining = ("--controller", address, "--name", name, "--state-dir", work / name)
        code, _, said = own.attempt("agent", *joining, env={"BERTH_JOIN_TOKEN": token})
        assert code == 255 and b"the job's token" in said


def test_refusals_say_why(own):
    assert "Invalid partition name specified" in own.refusal("session", "-p", "nowhere")
    assert "Invalid feature specification" in own.refusal("session", "-C", "none")
    for flags, words in [
        (["--sensitive"], "root"),
        (["--class", "1"], "--qos"),
        (["--start", "+1h"], "--reservation"),
        (["--slurm-job", "999999"], "has no Slurm job 999999"),
    ]:
        assert words in own.refusal("session", *flags)


def test_a_waiting_session_shows_slurms_reason_and_leaves_no_job(own, slurm):
    blocker = slurm.job("-N2", "--exclusive", "-t", "10")
    session = own.detached("--no-wait")
    wait_for_reason(own, session, "Resources")
    assert "in Slurm, estimated start" in own.run("show", session)
    client = own.start("session")
    until(lambda: len(slurm.live_jobs()) == 3, "the second job")
    client.send_signal(signal.SIGINT)
    own.wait_for_state(session + 1, "cancelled")
    own.run("cancel", "--wait", session)
    assert slurm.live_jobs() == [blocker]


def test_down_leaves_no_job_and_tells_the_viewer(own, slurm):
    session = own.detached("-N2")
    terminal = own.script(session, "echo up; exec sleep 600")
    terminal.expect(b"up")
    own.run("down")
    terminal.expect(b"cancelled")
    wait_for_no_jobs(slurm)


def test_scancel_is_the_reason(own, slurm):
    terminal = own.terminal("session", "--", "sh", "-c", "echo up; exec sleep 600")
    terminal.expect(b"up")
    job = job_of(own, 1)
    slurm("scancel", job)
    assert own.wait_for_state(1, "cancelled", "failed")["reason"].startswith(f"Slurm job {job} was cancelled")
    terminal.expect(b"was cancelled")


def test_pause_gives_the_job_up_and_resume_submits_another(own, slurm):
    session = own.detached()
    first = job_of(own, session)
    own.sh(session, 'echo work >"$BERTH_WORKSPACE/file"')
    own.run("pause", session)
    wait_for_no_jobs(slurm)
    own.run("resume", session)
    assert own.sh(session, 'cat "$BERTH_WORKSPACE/file"') == "work"
    assert slurm.live_jobs() == [job_of(own, session)] != [first]
    own.run("cancel", session)
    wait_for_no_jobs(slurm)


def test_a_preempted_session_queues_again(own, slurm):
    session = own.detached()
    own.sh(session, 'echo work >"$BERTH_WORKSPACE/file"')
    urgent = slurm.job("-p", "urgent", "-N2", "--exclusive")
    assert own.wait_for_state(session, "pending")["reason"].startswith("preempted")
    slurm("scancel", urgent)
    own.wait_for_state(session, "ready")
    assert own.sh(session, 'cat "$BERTH_WORKSPACE/file"') == "work"


def test_a_failed_node_pauses_the_session(own, slurm):
    session = own.detached("-N2")
    slurm("scontrol", "update", "nodename=n2", "state=down", "reason=test")
    try:
        assert "a node of Slurm job" in own.wait_for_state(session, "paused", "failed", "cancelled")["reason"]
    finally:
        # It may have come back by itself.
        slurm("sh", "-c", "scontrol update nodename=n2 state=resume || :")
    own.run("resume", session)


def test_a_suspended_job_interrupts_its_session_until_it_is_resumed(own, slurm):
    session = own.detached()
    slurm("scontrol", "suspend", job_of(own, session))
    assert "Slurm has suspended" in own.wait_for_state(session, "interrupted")["reason"]
    slurm("scontrol", "resume", job_of(own, session))
    own.wait_for_state(session, "ready")


def test_a_template_is_set_up_in_the_job_but_cannot_be_graded(own):
    apply(own, setup=[step("files", "echo $SLURM_JOB_ID > job")])
    assert own.run("session", "--template", "lab", "--", "cat", "job") == str(job_of(own, 1))
    with pytest.raises(AssertionError, match="takes no templates that collect"):
        apply(own, rubric=[step("right", "true", points=1)])


def test_the_deadline_follows_slurms_limit_and_extend_passes_on_its_answer(own, slurm):
    session = own.detached("-t", "30")
    job = job_of(own, session)

    def margin():
        ends = datetime.fromisoformat(slurm("env", "TZ=UTC", "squeue", "-h", "-j", job, "-o", "%e") + "Z")
        return (ends - datetime.fromisoformat(own.show(session)["deadline"])).total_seconds()

    assert margin() == 32
    assert "Access/permission denied" in own.refusal("extend", session, "10m")
    slurm("scontrol", "update", f"JobId={job}", "TimeLimit=60")
    until(lambda: margin() == 32, "the later deadline")
    slurm("scontrol", "update", f"JobId={job}", "EndTime=now+2")
    own.wait_for_state(session, "expired")


def test_nothing_ends_while_slurmctld_does_not_answer(own, slurm):
    running = own.detached()
    slurm.daemons["slurmctld"].send_signal(signal.SIGSTOP)
    try:
        waiting = own.detached("--no-wait")
        wait_for_reason(own, waiting, "Slurm does not answer")
        assert own.sh(running, "echo alive") == "alive"
    finally:
        slurm.daemons["slurmctld"].send_signal(signal.SIGCONT)
    own.wait_for_state(waiting, "ready")
    assert own.show(running)["state"] == "ready"
    until(lambda: sorted(slurm.live_jobs()) == [job_of(own, running), job_of(own, waiting)], "one job each")


def test_a_crash_after_sbatch_neither_doubles_the_job_nor_leaves_it(login, slurm, work):
    (work / "bin").mkdir()
    (work / "bin/sbatch").write_text(
        f'#!/bin/sh\n/usr/bin/sbatch "$@" >/dev/null; echo $$ >{work}/stuck; exec sleep 60\n'
    )
    (work / "bin/sbatch").chmod(0o755)
    login.env["PATH"] = f"{work}/bin:{login.env['PATH']}"
    session = login.up("--slurm", **QUICK).detached("--no-wait")
    stuck = until(lambda: (work / "stuck").exists() and (work / "stuck").read_text(), "sbatch")
    [job] = slurm.live_jobs()
    kill(login.json("status")["controller"]["pid"])
    signal_process(int(stuck), signal.SIGKILL)
    assert login.up().wait_for_state(session, "ready")["slurm_job"] == job
    stray = slurm.job("-J", slurm.field(job, "Name"), "--hold", user=FIRST, wait=False)
    kill(login.json("status")["controller"]["pid"])
    assert login.up().sh(session, "echo $SLURM_JOB_ID") == str(job)
    until(lambda: slurm.live_jobs() == [job], f"job {stray} to be cancelled")


def test_a_job_whose_agent_cannot_run_fails_with_advice(login):
    assert "slurm.agent" in login.up("--slurm", slurm__agent="/nowhere/berth", **QUICK).refusal("session")


def test_a_step_opens_a_session_in_a_job_that_is_left_alone(own, slurm):
    job = slurm.job("-N2", user=FIRST)
    script = "echo $SLURM_JOB_ID $BERTH_NODELIST; srun --overlap true"
    assert own.run("session", "--slurm-job", job, "--", "sh", "-ec", script) == f"{job} n1,n2"
    until(lambda: "berth" not in slurm.steps(), "the step to end")
    assert "has no Slurm job" in own.refusal("session", "--slurm-job", slurm.job(user=SECOND))
    session = own.detached("--slurm-job", job)
    assert slurm.field(job, "State") == "RUNNING"
    slurm("scancel", job)
    assert own.wait_for_state(session, "cancelled", "failed")["reason"].startswith(f"Slurm job {job} was cancelled")


@pytest.fixture
def site(slurm, clusters):
    """Root agents: n1 is also Slurm's n1, and n2 stands for a login node."""
    head = clusters()
    head.env["SLURM_CONF"] = slurm.env["SLURM_CONF"]
    return head.up("--slurm", "--nodes=2", slurm__login_nodes="n2", policy__slurm_commands="true", **QUICK)


def test_a_login_nodes_agent_submits_as_each_owner(site, slurm, guest):
    for user in (FIRST, SECOND):
        client = guest(site, user)
        session = client.detached()
        assert slurm.field(job_of(client, session), "UserName") == client.sh(session, "id -un") == user.name
        assert "Access/permission denied" in client.refusal("extend", session, "10m")
    session = site.detached("-t", "10")
    site.run("extend", session, "5m")
    assert (slurm.field(job_of(site, session), "TimeLimit"), site.show(session)["lifecycle"]["walltime"]) == (
        "15:00",
        "15m",
    )
    site.run("cancel", 1, 2, 3)
    wait_for_no_jobs(slurm)


def test_a_root_agent_joins_the_jobs_namespaces_and_cgroup(site, slurm, guest, work):
    client = guest(site, FIRST)
    job = slurm.job("-w", "n1", user=FIRST, script=f"echo $$ >{work}/pid; exec sleep 600")
    pid = int(until(lambda: (work / "pid").exists() and (work / "pid").read_text(), "the job's program"))
    session = client.detached("--slurm-job", job)
    assert client.sh(session, "echo $SLURM_JOB_ID; id -un") == f"{job}\n{FIRST.name}"
    assert client.sh(session, "cat /proc/self/cgroup") == Path(f"/proc/{pid}/cgroup").read_text().strip()
    assert client.sh(session, "readlink /proc/self/ns/mnt") == os.readlink(f"/proc/{pid}/ns/mnt")
    assert "berth" not in slurm.steps()
    assert "has no Slurm job" in guest(site, SECOND).refusal("session", "--slurm-job", job)
    client.run("cancel", "--wait", session)
    assert slurm.field(job, "State") == "RUNNING"


def test_a_step_takes_over_where_a_root_agent_finds_nothing_to_join(site, slurm, guest):
    granted = slurm("sh", "-c", "salloc --no-shell -w n1 2>&1", user=FIRST)
    job = re.search(r"Granted job allocation (\d+)", granted)[1]
    assert guest(site, FIRST).run("session", "--slurm-job", job, "--", "printenv", "SLURM_JOB_ID") == job
