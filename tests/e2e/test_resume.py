"""A viewer that loses its link, moves or sleeps goes on where it stopped."""

import signal

import pytest
from harness.cluster import PROMPT, SHELL
from harness.faults import gate, kill, open_shell, running_mux, shell_pid, stopped, wait_for_end, wait_for_viewers
from harness.network import Network
from harness.pane import Pane
from harness.site import Site
from harness.waiting import PATIENCE, until

BANNER = "reconnecting"


@pytest.fixture
def network():
    with Network() as made:
        yield made


def numbers(count, end=b"\n"):
    return b"".join(b"%d%s" % (number, end) for number in range(1, count + 1))


@pytest.mark.root
def test_a_lost_link_resumes_from_a_new_address_with_all_output_and_input(clusters, network, work):
    site = Site(clusters, network, node__ring="256K")
    terminal, pid = open_shell(site.laptop)
    terminal.type(f"stty -echo; echo be''gin; {gate('go')}; seq 100000; read x; echo \"got $x\"\n".encode())
    terminal.expect(b"begin\r\n")
    site.laptop_host.partition()
    (work / "go").touch()
    terminal.type(b"typed meanwhile\n")
    terminal.expect(BANNER.encode())
    site.laptop_host.move()
    site.laptop_host.heal()
    assert terminal.expect(b"got typed meanwhile").endswith(numbers(100_000, b"\r\n"))
    assert shell_pid(terminal) == pid


@pytest.mark.root
@pytest.mark.parametrize("host", ["laptop_host", "node_host"])
def test_a_new_address_keeps_the_shell(clusters, network, host):
    site = Site(clusters, network)
    terminal, pid = open_shell(site.laptop)
    getattr(site, host).move()
    assert shell_pid(terminal) == pid


@pytest.mark.root
def test_a_link_that_stays_down_hangs_up_and_says_so_on_its_return(clusters, network):
    site = Site(clusters, network, timeouts__disconnect="3s")
    terminal, pid = open_shell(site.laptop)
    site.laptop_host.partition()
    wait_for_end(pid)
    site.laptop_host.heal()
    assert terminal.finish() == 255
    assert b"hung up" in terminal.seen


def test_a_client_that_slept_gets_all_output(clusters, work):
    cluster = clusters().up(node__ring="256K")
    terminal = cluster.terminal("session", "--", "sh", "-c", f"echo begin; {gate('go')}; seq 100000")
    terminal.expect(b"begin\r\n")
    with stopped(terminal.client.pid):
        (work / "go").touch()
        wait_for_viewers(cluster, 1, 0)
    assert terminal.finish() == 0
    assert terminal.seen == numbers(100_000, b"\r\n")


def test_a_flood_goes_on_after_each_resume_with_no_key_pressed(cluster):
    terminal = cluster.terminal("session", "--", "yes", "x" * 200)
    for _ in range(8):
        # More than can be on its way, and enough for the window to have grown.
        for _ in range(20):
            terminal.until(lambda: len(terminal.seen) > 100_000, "more output")
            terminal.seen = b""
        kill(running_mux(cluster.home / "nodes/n1"))


def test_a_task_resumes_both_outputs_and_its_input_without_loss(clusters, work):
    cluster, data = clusters().up(node__ring="256K"), numbers(400_000)
    (work / "data").write_bytes(data)
    with open(work / "data") as stdin:
        client = cluster.start("session", "--", "sh", "-c", "tee /dev/stderr; exit 4", stdin=stdin, bufsize=0)
    first = client.stdout.read(1)
    kill(cluster.pids()[0])
    cluster.up()
    stdout, stderr = client.communicate(timeout=PATIENCE)
    assert (client.returncode, first + stdout == data, stderr == data) == (4, True, True)


@pytest.mark.parametrize(
    ("program", "last_words"),
    [("seq 40; printf '\\033[31mhalf a line'; cat", "half a line"), ("less -N /etc/passwd", "\n/etc/passwd")],
    ids=["main screen", "alternate screen"],
)
def test_the_banner_leaves_the_screen_as_it_was(cluster, work, program, last_words):
    (work / "program").write_text(program)
    with Pane(cluster, rows=10) as pane:
        pane.type("berth session -- sh program\r")
        pane.wait_for(last_words)
        picture, scrollback = pane.picture(), pane.text(scrollback=True)
        kill(cluster.pids()[0])
        pane.wait_for(BANNER)
        cluster.up()
        pane.wait_for_picture(picture)
        assert pane.text(scrollback=True) == scrollback


def test_the_escape_key_works_while_reconnecting(cluster):
    terminal, _ = open_shell(cluster)
    with stopped(cluster.pids()[0]):
        terminal.expect(BANNER.encode())
        terminal.type(b"\r~.")
        assert terminal.finish() == 128 + signal.SIGHUP
    assert b"Left without a link" in terminal.seen


def test_the_escape_key_works_behind_more_input_than_can_be_sent(cluster):
    terminal = cluster.terminal("session", "--", "sh", "-c", "stty raw -echo; echo begin; sleep 1000")
    terminal.expect(b"begin")
    kill(cluster.pids()[0])
    terminal.expect(BANNER.encode())
    terminal.type(b"x" * (3 << 20) + b"\r~.")
    assert terminal.finish() == 128 + signal.SIGHUP


def test_a_resize_while_the_link_is_down_arrives(cluster):
    terminal = cluster.terminal("session", "--", *SHELL)
    terminal.expect(PROMPT)
    kill(cluster.pids()[0])
    terminal.expect(BANNER.encode())
    terminal.resize(31, 97)
    terminal.expect(BANNER.encode())
    terminal.type(b"stty size\n")
    cluster.up()
    terminal.expect(b"31 97")


def test_an_exit_while_the_client_sleeps_reaches_it(cluster, work):
    terminal = cluster.terminal("session", "--", "sh", "-c", f"echo begin; {gate('go')}; echo last words; exit 7")
    terminal.expect(b"begin")
    with stopped(terminal.client.pid):
        kill(cluster.pids()[2])
        (work / "go").touch()
        until(lambda: cluster.show(1)["exit_code"] == 7, "the exit")
    assert terminal.finish() == 7
    assert b"last words" in terminal.seen
