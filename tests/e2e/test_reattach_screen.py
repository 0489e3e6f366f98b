"""What the user's own terminal shows after a reattach, and after berth has left it."""

import signal
import termios

import pytest
from harness.faults import gate, kill, state_of
from harness.pane import Pane
from harness.waiting import until

# The alternate screen, a hidden cursor, application cursor keys, the mouse and bracketed paste.
SET = ("?1049h", "?25l", "?1h", "?1002h", "?1006h", "?2004h")
SET_ALL = "printf '" + "".join(f"\\033[{mode}" for mode in SET) + "'"
PROGRAMS = {
    "vim": ("vim -u NONE -i NONE -n -N -c 'syntax on|set nu mouse=a ls=2' code.c", "150Gzz:vs\r:echo 6*7*1000\r"),
    "less": ("less -R code.c", "/number_15\r-Pswaits at 42000\r\r"),
}


def modes_after(output):
    """Which of SET are in force."""
    undo = {"h": "l", "l": "h"}

    def last(mode):
        return output.rfind(f"\x1b[{mode}".encode())

    return tuple(mode for mode in SET if last(mode) > last(mode[:-1] + undo[mode[-1]]))


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_full_screen_program_looks_the_same_after_a_reattach(cluster, work, name):
    (work / "code.c").write_text("".join(f'int number_{line} = {line}; /* "é漢" */\n' for line in range(300)))
    command, keys = PROGRAMS[name]
    with Pane(cluster) as first, Pane(cluster) as second:
        plain = first.modes()
        first.type(f"berth session --keep -- {command}\r")
        first.wait_for("number_1 ")
        first.type(keys)
        first.wait_for("42000")
        last = [None]

        def settled():
            last.append(first.picture())
            return len(last) > 3 and last[-1] == last[-2] == last[-3] and last[-1]

        picture = until(settled, "the program to finish drawing")
        assert picture[2]["alternate_on"] == "1" and "\x1b[" in picture[0]
        first.type("~d")
        first.wait_for("Detached")
        assert first.modes() == plain
        second.type("berth attach 1\r")
        second.wait_for_picture(picture)


def test_scrollback_comes_back_into_the_users_own_terminal(cluster):
    cluster.detached("--", "sh", "-c", "seq -f 'line %g' 500; cat")
    with Pane(cluster) as pane:
        pane.type("berth attach 1\r")
        pane.wait_for("line 500")
        lines = [line for line in pane.text(scrollback=True).splitlines() if line.startswith("line")]
        assert lines == [f"line {number}" for number in range(1, 501)]


def test_modes_set_before_the_rings_start_are_restored(clusters, work):
    cluster = clusters().up(node__ring="256K")
    cluster.detached("--", "sh", "-c", f"{SET_ALL}; printf '\\033[32m'; seq 200000; touch done; echo the end; cat")
    until((work / "done").exists, "output with no viewer")
    terminal = cluster.terminal("attach", 1)
    terminal.until(lambda: b"the end" in terminal.seen and modes_after(terminal.seen) == SET, "the modes")
    with Pane(cluster) as pane:
        pane.type("berth attach 1 --terminal 1\r")
        pane.wait_for("the end")
        assert pane.picture()[0].startswith("\x1b[32m")


def test_no_query_is_answered_again(cluster, work):
    script = "stty raw -echo; printf '\\033[6n\\033[c\\033[>c\\033]11;?\\007begin'; exec cat > typed"
    cluster.detached("--", "sh", "-c", script)
    until((work / "typed").exists, "the queries")
    # Once one viewer has seen them, they are history to the next.
    cluster.terminal("attach", 1, "--read-only").expect(b"begin")
    with Pane(cluster) as pane:
        pane.type("berth attach 1\r")
        pane.wait_for("begin")
        pane.type("key")
        until(lambda: (work / "typed").read_text().endswith("key"), "the keys")
    assert (work / "typed").read_text() == "key"


def test_a_reattach_brings_its_own_size(cluster):
    cluster.detached("--", "sh", "-c", "echo begin; read _; stty size")
    terminal = cluster.terminal("attach", 1, rows=33, cols=111)
    terminal.expect(b"begin")
    terminal.type(b"\r")
    terminal.expect(b"33 111")


WAYS_OUT = {
    "exit": lambda _, terminal: terminal.type(b"\r"),
    "hang up": lambda _, terminal: terminal.type(b"~."),
    "detach": lambda _, terminal: terminal.type(b"~d"),
    "cancel": lambda cluster, _: cluster.run("cancel", newest_session(cluster)),
    "no link": lambda cluster, terminal: (kill(cluster.pids()[0]), terminal.expect(b"reconn"), terminal.type(b"~.")),
} | {
    number.name: lambda _, terminal, number=number: terminal.client.send_signal(number)
    for number in (signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGTERM, signal.SIGUSR1, signal.SIGALRM)
}


def newest_session(cluster):
    return max(session["id"] for session in cluster.json("list")["items"])


def test_the_local_terminal_is_restored_on_every_way_out(cluster):
    for name, leave in WAYS_OUT.items():
        terminal = cluster.up().terminal("session", "--", "sh", "-c", f"{SET_ALL}; echo begin; read _")
        shown = terminal.expect(b"begin")
        assert modes_after(shown) == SET and termios.tcgetattr(terminal.inner) != terminal.modes
        leave(cluster, terminal)
        terminal.finish()
        assert (name, modes_after(shown + terminal.seen)) == (name, ())
        assert termios.tcgetattr(terminal.inner) == terminal.modes, name


def test_a_suspended_client_gives_the_terminal_back_and_takes_it_again(cluster):
    terminal = cluster.terminal("session", "--", "sh", "-c", f"{SET_ALL}; echo begin; read _")
    terminal.until(lambda: b"begin" in terminal.seen, "the program")
    terminal.client.send_signal(signal.SIGTSTP)
    terminal.until(lambda: state_of(terminal.client.pid) == "T", "the client to stop")
    terminal.until(lambda: modes_after(terminal.seen) == (), "the modes to be undone")
    assert termios.tcgetattr(terminal.inner) == terminal.modes
    terminal.client.send_signal(signal.SIGCONT)
    terminal.until(lambda: modes_after(terminal.seen) == SET and terminal.seen.count(b"begin") == 2, "the screen")


def test_leaving_a_screen_that_is_behind_restores_it(cluster, work):
    script = f"{SET_ALL}; echo begin; {gate('go')}; printf '\\033[?1049l\\033[?1002lend'; touch done; cat"
    terminal = cluster.terminal("session", "--", "sh", "-c", script)
    shown = terminal.expect(b"begin")
    termios.tcflow(terminal.inner, termios.TCOOFF)
    (work / "go").touch()
    cluster.terminal("attach", 1, "--read-only").expect(b"end")
    terminal.type(b"~d")
    until(lambda: cluster.show(1)["terminals"][0]["kept"], "the viewer to leave")
    termios.tcflow(terminal.inner, termios.TCOON)
    terminal.finish()
    assert modes_after(shown + terminal.seen) == ()
