"""A terminal in a session behaves as a local one."""

import random
import signal
import termios

import pytest
from harness.cluster import PROMPT, SHELL
from harness.waiting import until

WAIT = "while :; do sleep 0.05; done"


@pytest.fixture
def cluster(either):
    """With session 1 ready."""
    either.up().detached()
    return either


def test_the_program_starts_on_a_terminal_like_the_clients(cluster):
    script = 'stty size; stty -a; [ -t 0 -a -t 1 -a -t 2 -a -O "$(tty)" ] && echo "own $TERM" >/dev/tty; exit 42'
    terminal = cluster.script(1, script, rows=37, cols=141, erase=b"\x08", env={"TERM": "vt100"})
    assert terminal.finish() == 42
    assert terminal.seen.startswith(b"37 141\r\n")
    assert b" erase = ^H" in terminal.seen
    assert terminal.seen.endswith(b"own vt100\r\n")


def test_an_unknown_size_and_type_get_defaults(cluster):
    terminal = cluster.script(1, "echo $(stty size) $TERM", rows=0, cols=0, env={"TERM": "no-such-terminal"})
    terminal.expect(b"24 80 xterm-256color")


def test_the_last_of_many_resizes_wins(cluster):
    terminal = cluster.script(1, f"trap 'stty size' WINCH; echo ready; {WAIT}")
    terminal.expect(b"ready")
    for cols in range(90, 191):
        terminal.resize(51, cols)
    terminal.expect(b"51 190")


def test_all_output_comes_before_the_exit(cluster):
    wanted = b"".join(b"%d\r\n" % number for number in range(1, 40001))
    for where in (("attach", 1), ("session",)) * 2:
        terminal = cluster.terminal(*where, "--", "seq", 40000)
        assert terminal.finish() == 0
        assert terminal.seen == wanted


def test_every_byte_and_a_large_paste_reach_a_raw_program(cluster):
    terminal = cluster.script(1, "stty raw -echo; printf ready; exec cat")
    terminal.expect(b"ready")
    terminal.type(bytes(range(256)))
    assert terminal.expect(bytes(range(256))) == b""
    paste = random.Random(1).randbytes(1 << 20).hex().encode()
    terminal.type(paste + b"END")
    assert terminal.expect(b"END") == paste


def test_job_control(cluster):
    terminal = cluster.terminal("attach", 1, "--", "prlimit", "--core=0", *SHELL)
    for key, status in ((b"\x03", 130), (b"\x1c", 131), (b"\x1a", 148)):
        terminal.expect(PROMPT)
        terminal.type(b"sh -c 'echo $((6 * 7)); exec sed y/i/o/'\r")
        terminal.expect(b"42")
        terminal.type(b"ping\r")
        terminal.expect(b"pong")
        terminal.type(key)
        terminal.expect(PROMPT)
        terminal.type(b"echo status=$?\r")
        terminal.expect(b"status=%d" % status)
    terminal.type(b"fg\r")
    terminal.expect(b"sed")
    terminal.type(b"ping\r")
    terminal.expect(b"pong")


def test_the_program_inherits_nothing_from_the_daemons(either):
    either.prefix = ["prlimit", "--nofile=1024:4096", "choom", "-n", "200", "--", "nice", "--"]
    either.up().detached()
    script = "grep -E '^(Sig(Blk|Ign)|NoNewPrivs|Umask)' /proc/self/status; echo $(ls /proc/self/fd); ulimit -n"
    terminal = either.script(1, script)
    terminal.finish()
    umask, blocked, ignored, *rest = terminal.seen.decode().splitlines()
    # The C library keeps signals 32 and 33 to itself.
    assert [int(line.split()[1], 16) & ~(3 << 31) for line in (blocked, ignored)] == [0, 0]
    assert [umask, *rest] == ["Umask:\t0022", "NoNewPrivs:\t0", "0 1 2 3", "1024"]


def test_the_local_terminal_is_restored_on_every_way_out(cluster):
    ways = [
        lambda terminal: terminal.type(b"\r"),
        lambda terminal: terminal.type(b"~."),
        lambda terminal: terminal.client.send_signal(signal.SIGTERM),
        lambda terminal: terminal.client.send_signal(signal.SIGHUP),
        lambda _: cluster.run("cancel", 1),
    ]
    for leave in ways:
        terminal = cluster.script(1, "echo ready; read")
        terminal.expect(b"ready")
        assert termios.tcgetattr(terminal.inner) != terminal.modes
        leave(terminal)
        terminal.finish()
        assert termios.tcgetattr(terminal.inner) == terminal.modes


@pytest.mark.parametrize("number", [signal.SIGHUP, signal.SIGKILL], ids=["closed", "killed"])
def test_a_client_that_goes_hangs_up(either, work, number):
    either.up(timeouts__disconnect="3s").detached()
    terminal = either.script(1, f"trap 'touch hung-up; exit' HUP; echo ready; {WAIT}")
    terminal.expect(b"ready")
    terminal.client.send_signal(number)
    until((work / "hung-up").exists, "SIGHUP in the session")


def test_a_background_child_does_not_hold_up_the_exit(cluster):
    assert cluster.script(1, "trap '' HUP; sleep 1000 & exit 3").finish() == 3


def test_terminals_of_one_session_are_apart(cluster):
    terminals = [cluster.script(1, 'echo ready; read word; echo "got $word"') for _ in range(3)]
    for terminal in terminals:
        terminal.expect(b"ready")
    assert len(cluster.show(1)["terminals"]) == 3
    for number, terminal in enumerate(terminals):
        terminal.type(b"%d\r" % number)
        assert (terminal.finish(), terminal.seen) == (0, b"\r\n%d\r\ngot %d\r\n" % (number, number))


def test_a_command_is_a_string_for_the_shell_and_an_argv_is_not(cluster):
    cluster.terminal("attach", 1, "--command", "echo $((6 * 7)) | tr 4 5").expect(b"52")
    cluster.terminal("attach", 1, "--", "echo", "$((6 * 7)) | tr").expect(b"$((6 * 7)) | tr")


def test_vim_top_and_tmux(cluster, work):
    vim = cluster.terminal("attach", 1, "--", "vim", "-u", "NONE", "-i", "NONE", "-n", "note")
    vim.expect(b'"note"')
    vim.type("igrüezi\x1b:wq\r".encode())
    assert (vim.finish(), (work / "note").read_text()) == (0, "grüezi\n")

    top = cluster.terminal("attach", 1, "--", "top")
    top.expect(b"load average")
    top.type(b"q")
    assert top.finish() == 0

    tmux = cluster.terminal("attach", 1, "--", "tmux", "-f", "/dev/null", "-S", work / "tmux", "new", *SHELL)
    tmux.expect(PROMPT.strip())
    tmux.type(b"stty size | tr ' ' x\r")
    tmux.expect(b"23x80")
    tmux.type(b"\x02d")
    assert tmux.finish() == 0
    cluster.terminal("attach", 1, "--", "tmux", "-S", work / "tmux", "attach").expect(b"23x80")


def test_after_a_hang_up_a_session_lives_while_any_process_does(either, work):
    terminal = either.up().terminal(
        "session", "--", "bash", "-c", "mkfifo gate; setsid sh -c 'echo ready; read _ <gate' & sleep 1000"
    )
    terminal.expect(b"ready")
    terminal.type(b"~.")
    terminal.finish()
    until(lambda: not either.show(1)["terminals"], "the terminal to go")
    assert either.show(1)["state"] in ("ready", "running")
    (work / "gate").write_text("\n")
    assert either.wait_for_state(1, "completed", "failed", "cancelled")["reason"] == "hung up"
