"""What hangs up, what is kept, and how the user gets back in."""

import signal
import time

import pytest
from harness.cluster import PROMPT, SHELL
from harness.faults import is_running, kill, open_shell, shell_pid, stopped, wait_for_end, wait_for_viewers

DISCONNECT = 4


@pytest.fixture
def impatient(clusters):
    return clusters().up(timeouts__disconnect=f"{DISCONNECT}s")


def attach(cluster, *options):
    terminal = cluster.terminal("attach", 1, *options)
    terminal.expect(PROMPT)
    return terminal


def test_a_closed_client_sends_sighup_at_once(cluster, work):
    script = "trap 'touch hung-up; exit' HUP; echo begin; sleep 1000 & wait; :"
    terminal = cluster.terminal("session", "--", "sh", "-c", script)
    terminal.expect(b"begin")
    terminal.client.send_signal(signal.SIGHUP)
    assert cluster.wait_for_state(1, "completed")["reason"] == "hung up"
    assert (work / "hung-up").exists()


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "stopped"])
def test_a_silent_client_hangs_up_and_a_quiet_one_does_not(impatient, number):
    quiet, quiet_pid = open_shell(impatient)
    silent, silent_pid = open_shell(impatient)
    silent.client.send_signal(number)
    wait_for_end(silent_pid)
    assert impatient.wait_for_state(2, "completed")["reason"] == "hung up"
    assert shell_pid(quiet) == quiet_pid
    silent.client.send_signal(signal.SIGCONT)
    silent.finish()


def test_tmux_outlives_a_hang_up_and_attach_gets_back_in(cluster):
    terminal = cluster.terminal("session", "--", "tmux", "-f/dev/null", "-Stmux", "new", *SHELL)
    terminal.expect(PROMPT.strip())
    terminal.type(b'echo "pid=$$."\r')
    pid = terminal.match(rb"pid=(\d+)\.")[1]
    terminal.type(b"\r~.")
    terminal.finish()
    wait_for_viewers(cluster, 1)
    again = cluster.terminal("attach", 1, "--", "tmux", "-Stmux", "attach")
    again.expect(b"pid=" + pid)
    again.type(b'echo "still $$"\r')
    again.expect(b"still " + pid)
    again.type(b"exit\r")
    cluster.wait_for_state(1, "completed")


def test_nohup_outlives_a_hang_up_until_the_walltime(cluster):
    terminal, shell = open_shell(cluster, "--walltime", "8s")
    terminal.type(b"nohup sh -c 'echo job=$$. >&3; exec sleep 1000' 3>&1 &\n")
    job = int(terminal.match(rb"job=(\d+)\.")[1])
    terminal.client.terminate()
    wait_for_end(shell)
    cluster.wait_for_state(1, "expired")
    wait_for_end(job)


@pytest.mark.parametrize("how", ["killed", "stopped"])
def test_the_controllers_absence_does_not_count_against_a_viewer(clusters, how):
    cluster = clusters().up(timeouts__disconnect="6s", timeouts__node_lost="6s")
    terminal, pid = open_shell(cluster)
    with stopped(controller := cluster.pids()[0]):
        if how == "killed":
            kill(controller)
        time.sleep(8)
    cluster.up()
    assert shell_pid(terminal) == pid
    assert cluster.show(1)["state"] == "running"


@pytest.mark.parametrize("how", ["flag", "default", "escape"])
def test_a_kept_terminal_gives_the_same_shell_again(cluster, work, how):
    if how == "default":
        (work / ".config/berth").mkdir(parents=True)
        (work / ".config/berth/config.toml").write_text("keep = true\n")
    terminal, pid = open_shell(cluster, *(["--keep"] if how == "flag" else []))
    if how == "escape":
        terminal.type(b"~d")
        terminal.expect(b"berth attach 1")
    else:
        terminal.client.send_signal(signal.SIGHUP)
    assert terminal.finish() == (0 if how == "escape" else 128 + signal.SIGHUP)
    again = attach(cluster)
    again.seen = b""
    assert shell_pid(again) == pid
    again.type(b"~.")
    wait_for_end(pid)


def test_a_kept_terminal_outlasts_the_disconnect_timeout(impatient):
    kept, pid = open_shell(impatient, "--keep")
    with stopped(kept.client.pid):
        other, other_pid = open_shell(impatient)
        other.client.kill()
        wait_for_end(other_pid)
        assert is_running(pid)
    kept.expect(b"Reconnected after a long absence")
    assert shell_pid(kept) == pid


def test_attach_finds_the_kept_terminal_of_a_client_that_has_just_died(cluster):
    terminal, pid = open_shell(cluster, "--keep")
    kill(terminal.client.pid)
    again = cluster.terminal("attach", 1)
    again.expect(b"pid=%d." % pid)
    again.type(b"~.")
    wait_for_end(pid)


def test_attach_leaves_a_kept_terminal_to_the_viewer_that_it_has(cluster):
    terminal, pid = open_shell(cluster, "--keep")
    cluster.terminal("attach", 1)
    wait_for_viewers(cluster, 1, 1, 1)
    assert shell_pid(terminal) == pid


def test_the_escape_key_helps_types_itself_and_can_be_turned_off(cluster):
    terminal = cluster.terminal("session", "--", "sh", "-c", "echo begin; exec sed 's/.*/<&>/'")
    terminal.expect(b"begin")
    terminal.type(b"~?")
    terminal.match(rb"\[berth\].*~\. hang up.*~d detach")
    terminal.type(b"~~.\r")
    terminal.expect(b"<~.>")
    other = cluster.terminal("attach", 1, "--terminal", 1, "--escape", "none")
    other.expect(b"<~.>")
    other.type(b"~d\r")
    other.expect(b"<~d>")
