"""Terminals over WebSockets, in both forms."""

import hashlib
import shlex
import threading

import pytest
from harness.api import Api
from harness.cluster import PROMPT, SHELL
from harness.faults import gate, kill, wait_for_end, wait_for_viewers
from harness.waiting import PATIENCE, until
from harness.wire import field, fields
from websockets.exceptions import InvalidStatus

ASK = shlex.join(SHELL)
PROTOBUF = {"subprotocols": ["berth.v1"]}


def pid_of(terminal):
    terminal.type(b"echo pid''=$$.\n")
    terminal.expect(b"pid=")
    return int(terminal.expect(b"."))


def refusal(api, session, options=None, **parameters):
    with pytest.raises(InvalidStatus) as refused:
        api.connect(session, options, **parameters)
    return refused.value.response


def test_node_command_size_signals_and_exit(clusters):
    cluster = clusters().up("--nodes", 2)
    api, session = Api.of(cluster), cluster.detached("-N2")
    script = 'trap "stty size" WINCH; trap "exit 7" INT; echo $BERTH_NODE $(stty size).; while :; do sleep 0.05; done'
    terminal = api.terminal(session, node="n2", command=script, rows=30, cols=100)
    terminal.expect(b"n2 30 100.")
    terminal.say("resize", rows=50, cols=120)
    terminal.expect(b"50 120")
    terminal.say("signal", signal="INT")
    assert terminal.hear("exit") == {"type": "exit", "code": 7}
    assert list(terminal.socket) == []
    assert "n9" in api.terminal(session, node="n9").hear("error")["message"]
    assert "no terminal 9" in api.terminal(session, terminal=9).hear("error")["message"]


def test_all_output_comes_before_the_exit(cluster):
    terminal = Api.of(cluster).terminal(cluster.detached(), command="seq 200000")
    assert terminal.hear("exit")["code"] == 0
    assert terminal.seen.split()[-200000:] == [b"%d" % number for number in range(1, 200001)]


def test_closing_hangs_up_unless_the_terminal_is_kept(cluster):
    api, session = Api.of(cluster), cluster.detached()
    for leave in (lambda terminal: terminal.close(), lambda terminal: terminal.socket.socket.shutdown(2)):
        terminal = api.terminal(session, command=ASK)
        pid = pid_of(terminal)
        leave(terminal)
        wait_for_end(pid)
    terminal = api.terminal(session, command=ASK)
    pid = pid_of(terminal)
    terminal.say("detach")
    wait_for_viewers(cluster, session, 0)
    terminal = api.terminal(session)
    terminal.expect(b"pid=%d" % pid)
    assert pid_of(terminal) == pid
    terminal.say("hangup")
    wait_for_end(pid)


def test_a_quiet_client_stays_and_a_deaf_one_is_hung_up(clusters):
    cluster = clusters().up(timeouts__disconnect="2s")
    api, session = Api.of(cluster), cluster.detached()
    quiet = api.terminal(session, {"ping_interval": None}, command=ASK)
    first = pid_of(quiet)
    # With its queue full, the library reads no more, and answers no ping.
    deaf = api.terminal(session, {"ping_interval": None, "max_queue": 1}, command=ASK)
    second = pid_of(deaf)
    deaf.type(b"while :; do echo; sleep 0.02; done\n")
    wait_for_end(second)
    assert pid_of(quiet) == first


@pytest.mark.parametrize("parameters", [{}, {"ack": True}], ids=["unread", "unacknowledged"])
def test_a_stalled_client_holds_its_program_back_and_no_other(cluster, work, parameters):
    api, session = Api.of(cluster), cluster.detached()
    stalled = api.terminal(
        session, command="echo go; head -c 100M /dev/zero; touch " + str(work / "done"), **parameters
    )
    stalled.expect(b"go")
    other = api.terminal(session, command="head -c 3M /dev/zero")
    assert other.hear("exit")["code"] == 0 and not (work / "done").exists()
    if parameters:
        stalled.say("signal", signal="INT")
        stalled.say("keepalive")
        with pytest.raises(TimeoutError):
            while stalled.received < 1 << 20:
                stalled.received += len(stalled.socket.recv(0.3))


def test_a_large_paste_does_not_wait_for_the_acknowledgements_of_its_echo(cluster):
    """They are behind it in the socket."""
    paste = b"0123456789abcdef" * (6 << 16)
    script = f"stty raw -echo; echo go; head -c {len(paste)} | tee /dev/tty | sha256sum"
    terminal = Api.of(cluster).terminal(cluster.detached(), command=script, ack=True)
    terminal.expect(b"go\n")
    pieces = [paste[at : at + (1 << 20)] for at in range(0, len(paste), 1 << 20)]
    pasting = threading.Thread(target=lambda: list(map(terminal.type, pieces)), daemon=True)
    pasting.start()
    while not terminal.said or terminal.said[-1]["type"] != "exit":
        terminal.seen = terminal.seen[-100:]
        terminal.pump()
        if not pasting.is_alive() and terminal.received < len(paste) + 64:
            terminal.say("ack", bytes=terminal.received)
    assert hashlib.sha256(paste).hexdigest().encode() in terminal.seen


def test_a_viewer_that_comes_back_is_repainted_and_ends_its_old_socket(cluster):
    api, session = Api.of(cluster), cluster.detached()
    old = api.terminal(session, command=ASK, viewer=5, ack=True)
    number, pid = old.hear("opened")["terminal"], pid_of(old)
    new = api.terminal(session, viewer=5, terminal=number, ack=True)
    assert "elsewhere" in old.hear("error")["message"]
    new.expect(b"pid=%d" % pid)
    assert pid_of(new) == pid
    new.close()
    wait_for_viewers(cluster, session, 0)
    last = api.terminal(session, viewer=5, terminal=number)
    last.type(b"echo again''=$$\n")
    last.expect(b"again=%d" % pid)


def test_the_controller_resumes_when_the_nodes_link_breaks(cluster, work):
    script = f"echo begin; {gate(work / 'go')}; seq 50000; read x; echo got $x"
    terminal = Api.of(cluster).terminal(cluster.detached(), command=f"stty -echo; {script}")
    terminal.expect(b"begin\r\n")
    kill(cluster.pids()[2])
    terminal.type(b"typed\n")
    (work / "go").touch()
    assert terminal.expect(b"got typed").split() == [b"%d" % number for number in range(1, 50001)]


def test_a_watcher_cannot_type(cluster):
    api, session = Api.of(cluster), cluster.detached()
    writer = api.terminal(session, command=ASK)
    writer.expect(PROMPT)
    watcher = api.terminal(session, read_only=True)
    watcher.expect(PROMPT.strip())
    watcher.type(b"exit\n")
    pid = pid_of(writer)
    watcher.expect(b"pid=%d" % pid)


def test_origins_tickets_and_tokens_in_urls(clusters):
    cluster = clusters().up(http__public_url="https://hpc.example:443/berth/")
    api, session = Api.of(cluster), cluster.detached()
    nobody, ticket = Api(api.url), api.post("/v1/tickets")["ticket"]
    for origin in ("https://other.example", "null", "https://hpc.example.other.example", "http://127.0.0.1:1"):
        assert refusal(api, session, {"origin": origin}).status_code == 403
    for origin in (api.url, "https://hpc.example"):
        api.terminal(session, {"origin": origin}, command="true").hear("exit")
    nobody.terminal(session, ticket=ticket, command="true").hear("exit")
    login = api.post("/v1/tickets", purpose="login")["ticket"]
    for name, wrong in (("ticket", ticket), ("ticket", login), ("ticket", api.token), ("token", api.token)):
        assert refusal(nobody, session, **{name: wrong}).status_code == 401
    assert cluster.run("web").startswith("https://hpc.example:443/berth/#login=")


def test_bad_messages_end_only_their_socket(cluster):
    api, session = Api.of(cluster), cluster.detached()
    bystander = api.terminal(session, command=ASK)
    for message, why in (
        ("ls\n", "binary"),
        ('{"type": "resize", "rows": -1, "cols": 1}', "malformed"),
        ('{"type": "signal", "signal": "NOPE"}', "NOPE"),
        (b"x" * (1 << 20 | 1), "1 MiB"),
    ):
        terminal = api.terminal(session, command="echo up; sleep 100")
        terminal.expect(b"up")
        terminal.type(message)
        assert why in terminal.hear("error")["message"]
    for rows in (0, 65535):
        bystander.say("resize", rows=rows, cols=rows)
    assert pid_of(bystander)
    assert "WebSocket" in api.problem(400, "GET", f"/v1/sessions/{session}/terminal")


def test_terminals_are_limited(clusters):
    cluster = clusters().up(limits__terminals_per_user=1)
    api, session = Api.of(cluster), cluster.detached()
    first = api.terminal(session, command=ASK)
    first.expect(PROMPT)
    cluster.wait_for_state(session, "running")
    refused = refusal(api, session, command="true")
    assert (refused.status_code, refused.headers["Retry-After"]) == (429, "60")
    assert "limit" in api.terminal(session).hear("error")["message"]


def test_the_protobuf_form_takes_credit_and_resumes(cluster):
    api, session = Api.of(cluster), cluster.detached()

    def frame(socket):
        [(kind, body)] = fields(socket.recv(PATIENCE)).items()
        return kind, fields(body)

    socket = api.connect(session, PROTOBUF, command="stty -echo; printf abcdefgh; read x; exit $x", viewer=9, window=4)
    kind, opened = frame(socket)
    assert (socket.subprotocol, kind, frame(socket)) == ("berth.v1", 4, (1, {2: b"abcd"}))
    socket.send(field(5, field(2, 4) + field(3, 2)))
    assert frame(socket) == (1, {1: 4, 2: b"ef"})
    socket.close()
    socket = api.connect(session, PROTOBUF, viewer=9, terminal=opened[1], run=opened[3], offset=5)
    assert (frame(socket)[0], frame(socket)) == (4, (1, {1: 5, 2: b"fgh"}))
    socket.send(field(1, field(2, b"6\n")))
    # A sint32 is doubled.
    assert frame(socket) == (2, {1: 12})
    socket = api.connect(session, PROTOBUF, command="echo $$; sleep 100")
    frame(socket)
    pid = int(frame(socket)[1][2])
    socket.send("text")
    assert b"binary" in until(lambda: (found := frame(socket))[0] == 3 and found[1][2], "an error")
    wait_for_end(pid)


@pytest.mark.parametrize("options", [{}, PROTOBUF], ids=["plain", "protobuf"])
def test_closing_hangs_up_at_once_under_a_flood(cluster, options):
    session = cluster.detached()
    socket = Api.of(cluster).connect(session, options, command="yes", window=4 << 20)
    for _ in range(3):
        socket.recv(PATIENCE)
    socket.socket.shutdown(2)
    wait_for_viewers(cluster, session)
