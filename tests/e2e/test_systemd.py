"""The daemons under a stand-in for systemd: notifications, reloads, the descriptor store and the sandboxes' unit."""

import os
import signal
import subprocess
from pathlib import Path

import pytest
from harness.cluster import PROMPT
from harness.faults import gate, is_running, logged, open_shell, shell_pid, wait_for_end
from harness.images import make_image
from harness.systemd import free_address
from harness.waiting import PATIENCE, until

SETTINGS = "policy.allow_uids = [0]\ntimeouts.grace = '2s'\n"


class Site:
    def __init__(self, clusters, services, work):
        self.head, self.config, address = clusters(), work / "berth.toml", free_address()
        self.config.write_text(SETTINGS)
        flags = ("--config", self.config, "--listen", address)
        self.controller = services(self.head, "controller", "controller", *flags, address=f"@{work.name}").start()
        flags = ("--config", self.config, "--controller", address, "--join", self.head.run("node", "join-token"))
        self.agent = services(self.head, "agent", "agent", "--name=n1", *flags)

    def start_agent(self):
        self.agent.start()
        until(lambda: [node["state"] for node in self.head.json("nodes")["items"]] == ["up"], "the node")
        return self

    def wait_for_stored(self, kind, count):
        """And for the copy of the state that follows them."""

        def look():
            stored = self.agent.stored()
            return sum(kind in path for path in stored) == count and "berth-state" in stored[0]

        until(look, lambda: f"{count} of {kind} in {self.agent.stored()}")


@pytest.fixture
def unstarted(clusters, services, work):
    return Site(clusters, services, work)


@pytest.fixture
def site(unstarted):
    return unstarted.start_agent()


@pytest.mark.parametrize("daemon", ["controller", "agent"])
def test_a_daemon_feeds_the_watchdog_reloads_and_says_when_it_stops(site, daemon):
    service = getattr(site, daemon)
    terminal, pid = open_shell(site.head)

    def reload():
        status = service.after("READY", lambda: service.process.send_signal(signal.SIGHUP))["STATUS"]
        service.after("WATCHDOG")
        assert shell_pid(terminal) == pid and service.process.poll() is None
        return status

    site.config.write_text("timeouts.grase = '1s'")
    assert "timeouts.grase" in reload()
    site.config.write_text(SETTINGS)
    assert "release" in reload().lower()
    assert len(service.said("RELOADING")) == 2 and len(logged(service.log, "upgrading")) == 1
    assert service.stop() == 0
    until(lambda: service.said("STOPPING"), "STOPPING")
    if daemon == "controller":
        service.start()


def test_a_program_inherits_nothing_of_systemd_or_of_the_muxs_filter(site):
    script = (
        "env | grep -cE '^(NOTIFY_|WATCHDOG_|LISTEN_)' || :; ulimit -n; ls /proc/self/fd; grep Secc /proc/$$/status"
    )
    own = [line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("Secc")]
    assert site.head.sh(site.head.detached(), script).split("\n") == ["0", "1024", "0", "1", "2", "3", *own]
    mux = (site.head.home / "agent/mux.pid").read_text()
    assert "Seccomp:\t2" in Path(f"/proc/{mux}/status").read_text()


@pytest.mark.parametrize("number", [signal.SIGUSR2, signal.SIGKILL], ids=["restart", "crash"])
def test_shells_outlive_the_keeper_and_an_exit_code_that_is_lost_is_called_unknown(site, number):
    terminal, pid = open_shell(site.head)
    task = site.head.start("launch", 1, "--", "sh", "-c", f"echo $$; {gate('go')}; echo end; exit 3", bufsize=0)
    task_pid = int(task.stdout.readline())
    site.wait_for_stored("berth-ring", 2)
    assert site.agent.stop(number) in (0, -signal.SIGKILL)
    (site.head.work / "go").touch()
    wait_for_end(task_pid)
    site.start_agent()
    stdout, stderr = task.communicate(timeout=PATIENCE)
    assert (task.returncode, stdout) == (255, b"end\n") and b"unknown" in stderr
    assert shell_pid(terminal) == pid
    assert site.head.attempt("launch", 1, "--", "sh", "-c", "exit 7")[0] == 7

    # The store stays true through a reload, and serves again.
    site.agent.after("READY", lambda: site.agent.process.send_signal(signal.SIGHUP))
    site.wait_for_stored("berth-ring", 1)
    site.agent.stop(number)
    site.start_agent()
    assert shell_pid(terminal) == pid
    terminal.type(b"exit 3\n")
    assert terminal.finish() == 255 and b"unknown" in terminal.seen
    ended = site.head.wait_for_state(1, "failed")
    assert ended.get("exit_code") is None and "unknown" in ended["reason"]
    until(lambda: len(site.agent.stored()) == 2, "only the lock and the state to be stored")
    assert all(message["FDPOLL"] == "0" for message in site.agent.said("FDSTORE"))


def test_the_store_holds_up_no_end_of_input_and_no_lingering_session(site):
    assert site.head.run("session", "--", "cat", input=b"all") == "all"
    terminal, _ = open_shell(site.head)
    terminal.type(f"nohup sh -c 'touch began; {gate('go')}' >/dev/null 2>&1 &\n".encode())
    until((site.head.work / "began").exists, "nohup")
    site.agent.stop(signal.SIGUSR2)
    site.start_agent()
    shell_pid(terminal)
    terminal.type(b"~.")
    terminal.finish()
    until(lambda: not site.head.show(2).get("terminals"), "the hang-up")
    (site.head.work / "go").touch()
    site.head.wait_for_state(2, "completed")


def test_a_start_that_fails_leaves_the_store_to_the_next(site):
    terminal, pid = open_shell(site.head)
    site.agent.stop(signal.SIGUSR2)
    site.config.write_text(f"{SETTINGS}node.gpus = ['/etc/passwd']")
    site.agent.launch()
    assert site.agent.process.wait(PATIENCE) == 255
    site.config.write_text(SETTINGS)
    site.start_agent()
    assert shell_pid(terminal) == pid


def test_a_store_with_a_gap_is_cleared_and_its_sessions_are_ended(site):
    _, pid = open_shell(site.head)
    site.agent.stop(signal.SIGUSR2)
    ring = next(index for index, path in enumerate(site.agent.stored()) if "berth-ring" in path)
    os.close(site.agent.store.pop(ring)[1])
    site.start_agent()
    assert logged(site.agent.log, "stored_state_unusable")
    wait_for_end(pid)
    site.head.wait_for_state(1, "interrupted")
    until(lambda: len(site.agent.stored()) == 2, "only the lock and the state to be stored")


@pytest.fixture
def slice_(work):
    """A cgroup below the test's own, with one for the agent's unit."""
    tree = subprocess.check_output(["findmnt", "-nfo", "TARGET", "-t", "cgroup2"], text=True).strip()
    path = Path(tree + Path("/proc/self/cgroup").read_text().rpartition("0::")[2].strip()) / f"berthtest-{work.name}"
    (path / "agent.service").mkdir(parents=True)
    yield path
    kill_all(path)
    for directory, _, _ in os.walk(path, topdown=False):
        os.rmdir(directory)


def kill_all(cgroup):
    (cgroup / "cgroup.kill").write_text("1")
    until(lambda: "populated 0" in (cgroup / "cgroup.events").read_text(), f"{cgroup} to be empty")


def entering(cgroup):
    return ["sh", "-c", f'echo 0 >{cgroup}/cgroup.procs && exec "$@"', "sh"]


@pytest.mark.root
def test_sandboxes_in_their_own_unit_outlive_all_of_the_agents(slice_, unstarted, work):
    site, unit = unstarted, slice_ / "sandboxes.service"
    site.config.write_text(f"{SETTINGS}agent.sandbox_unit = '{unit.name}'")
    site.agent.prefix = entering(slice_ / "agent.service")
    site.agent.launch()
    assert site.agent.process.wait(PATIENCE) == 255 and "which is not running" in site.agent.log.read_text()

    unit.mkdir()
    holder = subprocess.Popen([*entering(unit), "sleep", "300"], stdin=subprocess.DEVNULL, start_new_session=True)
    until((unit / "cgroup.procs").read_text, "the unit's process")
    site.start_agent()
    assert (unit / "cgroup.procs").read_text() == "", "a cgroup with processes can pass no controller down"
    make_image(work / "own.squashfs", "own", greeting="served")
    terminal, pid = open_shell(site.head, "--uenv", work / "own.squashfs")
    assert f"/{unit.name}/" in Path(f"/proc/{pid}/cgroup").read_text()
    site.wait_for_stored("berth-ring", 1)

    kill_all(slice_ / "agent.service")
    # systemd makes the cgroup anew.
    (slice_ / "agent.service").rmdir()
    (slice_ / "agent.service").mkdir()
    site.start_agent()
    terminal.type(b"/user-environment/bin/greet\n")
    assert b"served" in terminal.expect(PROMPT)
    assert site.agent.stop() == 0 and not is_running(pid)
    assert site.agent.stored() == []
    assert [path.name for path in unit.iterdir() if path.is_dir()] == ["holder"]
    holder.kill()
    holder.wait()
