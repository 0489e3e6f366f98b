"""`berth logs`."""

from harness.api import Api
from harness.faults import gate, kill, open_shell
from harness.labs import restart_controller
from harness.waiting import PATIENCE, until


def test_a_log_holds_output_but_no_input_and_outlasts_its_session(cluster):
    terminal, _ = open_shell(cluster)
    terminal.type(b"read -sp 'pass''word? ' x; echo got ${#x}\n")
    terminal.expect(b"password? ")
    terminal.type(b"hunter2\n")
    terminal.expect(b"got 7")
    assert "got 7" in cluster.run("logs", 1)
    cluster.sh(1, "cat >/dev/null; echo out; echo err >&2", input=b"piped input")
    terminal.type(b"printf '\\e[6n\\e[?1049hla%s\\n' st; exit\n")
    terminal.finish()
    kill(cluster.pids()[0])
    log = cluster.up().run("logs", 1)
    assert all(word in log for word in ("got 7", "out\n", "err\n", "\x1b[?1049hlast"))
    assert "hunter2" not in log and "piped" not in log
    assert Api.of(cluster).request("GET", "/v1/sessions/1/logs").text.rstrip() == log.rstrip()
    assert b"\x1b" not in cluster.terminal("logs", 1).expect(b"last")


def test_a_log_keeps_only_its_end(clusters):
    cluster = clusters().up(limits__log="64K")
    whole = cluster.run("session", "--", "seq", "1000000")
    log = cluster.run("logs", 1)
    assert 32 << 10 < len(log) <= 64 << 10 and whole.endswith(log[-(32 << 10) :])
    assert next(cluster.home.glob("logs/1-*")).stat().st_size < 200 << 10


def test_following_ends_with_the_session(cluster, work):
    cluster.start("session", "--", "sh", "-c", f"echo first; {gate('go')}; echo second")
    until(lambda: cluster.json("list")["items"], "the session")
    follower = cluster.start("logs", 1, "-f", bufsize=0)
    assert follower.stdout.readline() == b"first\n"
    (work / "go").touch()
    assert (follower.communicate(timeout=PATIENCE)[0], follower.returncode) == (b"second\n", 0)


def test_a_user_or_the_operator_turns_it_off(clusters):
    for settings, options in (({}, ["--no-log"]), ({"limits__log": 0}, [])):
        cluster = clusters().up(**settings)
        cluster.run("session", *options, "--", "echo", "private")
        assert "turned off" in cluster.refusal("logs", 1)
        assert list((cluster.home / "logs").iterdir()) == []


def test_following_goes_on_through_a_restart(cluster):
    session = cluster.detached()
    cluster.sh(session, "echo one")
    follower = cluster.start("logs", session, "-f")
    assert follower.stdout.readline() == b"one\n"
    restart_controller(cluster)
    cluster.sh(session, "echo two")
    cluster.run("cancel", session)
    assert (follower.stdout.read(), follower.wait(60)) == (b"two\n", 0)
