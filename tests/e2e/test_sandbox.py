"""What a session sees of its node, and what holds it in."""

import os
import stat
import subprocess

import pytest
from harness import traces
from harness.machine import FIRST, mount

pytestmark = pytest.mark.root

HOG = "python3 -c 'data = b\"x\" * (400 << 20)'"


def test_mounts_flow_in_and_none_out(cluster, work):
    session = cluster.detached()
    for name in ("in", "out"):
        (work / name).mkdir()
    mount("-t", "tmpfs", "late", work / "in")
    try:
        (work / "in/file").write_text("seen")
        assert cluster.sh(session, "mount -n -t tmpfs own out; touch out/file; cat in/file") == "seen"
    finally:
        subprocess.run(["umount", "-n", work / "in"], check=True)
    assert cluster.sh(session, "ls in/ out/").split() == ["in/:", "out/:", "file"]
    assert list((work / "out").iterdir()) == []


def test_temporary_files_are_shared_within_a_session_only(cluster, guest, work):
    first = guest(cluster, FIRST)
    one, other = first.detached(), first.detached()
    places = f"{{/tmp,/dev/shm,$BERTH_SCRATCH}}/{work.name}"
    first.sh(one, f"touch {places}")
    first.sh(one, f"ls {places}")
    assert first.script(one, f"ls {places}").finish() == 0
    assert first.sh(other, "find /tmp /dev/shm $BERTH_SCRATCH -mindepth 1") == ""
    assert not os.path.exists(f"/tmp/{work.name}") and not os.path.exists(f"/dev/shm/{work.name}")


def test_sessions_get_cpus_of_their_own(cluster):
    if cluster.node()["cpus"] < 2:
        pytest.skip("it takes two CPUs")
    sessions = [cluster.detached("--cpus=1") for _ in range(2)]
    # A mere affinity could be widened.
    widen = "import os; os.sched_setaffinity(0, range(1024)); print(*os.sched_getaffinity(0))"
    one, other = (int(cluster.run("launch", session, "--", "python3", "-c", widen)) for session in sessions)
    assert one != other
    directories = traces.cgroups(cluster.sh(1, "cat /proc/self/cgroup"))
    files = [directory / name for directory in directories for name in ("cpu.max", "cpu.cfs_quota_us")]
    assert [file.read_text().split()[0] for file in files if file.exists()] == ["100000"]


def test_processes_are_limited(clusters):
    cluster = clusters().up(policy__max_pids=10)
    script = """
import subprocess
started = []
try:
    while len(started) < 50:
        started.append(subprocess.Popen(["sleep", "100"]))
except BlockingIOError:
    print(len(started))
"""
    assert cluster.run("session", "--", "python3", "-c", script) == "9"


def test_a_session_at_its_process_limit_says_so_to_a_new_task(clusters):
    cluster = clusters().up(policy__max_pids=2)
    session = cluster.detached()
    for _ in range(2):
        cluster.script(session, "echo ready; read").expect(b"ready")
    assert "processes" in cluster.refusal("launch", session, "--", "true")


def test_running_out_of_memory_hurts_only_that_session_and_says_so(cluster):
    bystander, daemons = cluster.terminal("session", "--", "sh", "-c", "echo ready; read _"), cluster.pids()
    bystander.expect(b"ready")
    code, _, stderr = cluster.attempt("session", "--mem=48M", "--", "sh", "-c", HOG)
    assert code == 137 and b"out of memory (limit 48M)" in stderr
    assert (cluster.show(2)["state"], cluster.show(2)["reason"]) == ("failed", "out of memory (limit 48M)")
    bystander.type(b"\r")
    assert (bystander.finish(), cluster.pids()) == (0, daemons)


def test_a_shell_outlives_a_child_that_ran_out_of_memory_and_is_told(cluster):
    terminal = cluster.terminal("session", "--mem=48M", "--", "bash", "-c", f"{HOG}; read")
    terminal.expect(b"A process was killed: out of memory")
    terminal.type(b"\r")
    assert (terminal.finish(), cluster.show(1)["state"]) == (0, "completed")


def test_show_gives_the_use_of_cpu_and_memory(cluster):
    session = cluster.detached()
    work = "import time\ndata = b'x' * (64 << 20)\nwhile time.process_time() < 0.3: pass\nprint('ready')\ninput()"
    cluster.terminal("attach", session, "--", "python3", "-c", work).expect(b"ready")
    usage = cluster.show(session)["usage"]
    assert usage["cpu_seconds"] >= 0.25 and usage["memory_bytes"] >= 64 << 20
    assert "Memory used" in cluster.run("show", session)
    cluster.run("cancel", session, "--wait")
    assert cluster.show(session)["usage"]["memory_peak_bytes"] >= 64 << 20


def test_gpus_are_handed_out_by_index_and_the_others_closed_off(clusters, guest, work):
    # Stand-ins that can be opened, and that nothing else in the test needs: /dev/full, /dev/random and /dev/zero.
    gpus = [work / f"gpu{index}" for index in range(3)]
    for gpu, minor in zip(gpus, (7, 8, 5), strict=True):
        os.mknod(gpu, stat.S_IFCHR, os.makedev(1, minor))
        gpu.chmod(0o666)
    first = guest(clusters().up(node__gpus=list(map(str, gpus))), FIRST)
    script = (
        'echo "$BERTH_GPUS/$CUDA_VISIBLE_DEVICES/$ROCR_VISIBLE_DEVICES"; for g in gpu?; do ! : <$g || echo $g; done'
    )
    sessions = [first.detached(*options) for options in (["-G1"], ["-G2"], [])]
    seen = [first.sh(session, script).split() for session in sessions]
    assert seen == [["0/0/0", "gpu0"], ["1,2/0,1/0,1", "gpu1", "gpu2"], ["//"]]
    waiting = first.detached("-G1", "--no-wait")
    assert first.show(waiting)["state"] == "pending"
    first.run("cancel", sessions[0])
    first.wait_for_state(waiting, "ready")
    assert first.sh(waiting, script).split() == ["0/0/0", "gpu0"]
