"""Who may do what, and how they prove who they are."""

import base64
import os
import pwd

import pytest
from harness import traces
from harness.machine import FIRST, SECOND
from harness.waiting import until


def test_the_mux_has_no_privileges_and_the_keeper_no_network(either):
    either.up().detached()
    _, keeper, mux = either.pids()
    status = traces.status(mux)
    assert "0" not in status["Uid"] + status["Gid"] + status["Groups"]
    assert [int(status[f"Cap{name}"][0], 16) for name in ("Inh", "Prm", "Eff", "Amb")] == [0] * 4
    assert (status["NoNewPrivs"], status["Threads"], traces.status(keeper)["Threads"]) == (["1"], ["1"], ["1"])
    if os.geteuid() == 0:
        assert (traces.network_sockets(keeper), traces.network_sockets(mux)) == ([], ["udp"])


@pytest.mark.root
def test_the_mux_shares_its_account_with_nobody(cluster):
    """Whoever has its uid can signal it."""
    uid = int(traces.status(cluster.pids()[2])["Uid"][0])
    assert uid != pwd.getpwnam("nobody").pw_uid


@pytest.mark.root
def test_a_second_user_cannot_touch_a_session(cluster, guest):
    first, second = guest(cluster, FIRST), guest(cluster, SECOND)
    session, own = first.detached(), second.detached()
    terminal = first.script(session, 'echo "at $$ $(tty) $BERTH_SCRATCH $BERTH_SOCKET."; read; echo unharmed')
    pid, tty, scratch, socket = terminal.match(rb"at (.*)\.\r")[1].decode().split()
    for arguments in (
        ("attach", session),
        ("attach", session, "--terminal", 1, "--read-only"),
        ("launch", session, "--", "true"),
        ("show", session),
        ("extend", session, "1h"),
        ("cancel", session),
    ):
        assert "belongs to another user" in second.refusal(*arguments)
    assert [listed["id"] for listed in second.json("list", "--all")["items"]] == [own]
    for script in (f"kill -0 {pid}", f"cat /proc/{pid}/environ", f": <{tty}", f": >{tty}", f"ls {scratch}"):
        assert second.attempt("launch", own, "--", "bash", "-c", script)[0] in (1, 2), script
    assert "Permission denied" in second.refusal("show", session, env={"BERTH_SOCKET": socket})
    terminal.type(b"\r")
    terminal.expect(b"unharmed")


@pytest.mark.root
def test_an_admin_lists_and_cancels_but_does_not_enter(clusters, guest):
    cluster = clusters().up(admins=SECOND.name)
    first = guest(cluster, FIRST)
    for admin in (cluster, guest(cluster, SECOND)):
        session = first.detached()
        assert [listed["owner"] for listed in admin.json("list")["items"]] == [FIRST.name]
        assert "another user" in admin.refusal("attach", session)
        assert "another user" in admin.refusal("launch", session, "--", "true")
        admin.run("cancel", session, "--wait")
        assert first.show(session)["reason"] == f"cancelled by {admin.name}"


@pytest.mark.root
def test_only_admins_manage_nodes_and_the_tokens_of_others(cluster, guest):
    first = guest(cluster, FIRST)
    for arguments in (
        ("token", "create", "--user", "root"),
        ("node", "join-token"),
        *(("node", action, "n1") for action in ("drain", "resume", "remove", "upgrade")),
    ):
        assert "only an admin" in first.refusal(*arguments)
    assert {token["user"] for token in first.json("token", "list")["items"]} == {FIRST.name}
    roots = next(token for token in cluster.json("token", "list")["items"] if token["user"] == "root")
    assert "no such token" in first.refusal("token", "revoke", roots["id"])


@pytest.mark.root
def test_login_on_the_controllers_machine_asks_the_kernel(cluster, clusters):
    cluster.home.chmod(0o711)
    first = clusters(FIRST)
    first.run("login", "--socket", cluster.home / "controller.sock", env={"USER": "root"})
    assert first.show(first.detached())["owner"] == FIRST.name
    assert (first.home / "credentials.json").stat().st_mode & 0o077 == 0
    assert [path.name for path in cluster.home.iterdir() if path.is_file() and path.stat().st_mode & 0o077] == [
        "ca.pem"
    ]


def test_tokens_expire_and_can_be_revoked(cluster):
    def ids():
        return {token["id"] for token in cluster.json("token", "list")["items"]}

    before = ids()
    revoked = {"BERTH_TOKEN": cluster.run("token", "create")}
    cluster.run("list", env=revoked)
    cluster.run("token", "revoke", *(ids() - before))
    assert "berth login" in cluster.refusal("list", env=revoked)

    brief = {"BERTH_TOKEN": cluster.run("token", "create", "--lifetime", "1s")}
    until(lambda: cluster.attempt("list", env=brief)[0], "the token to expire")
    assert "expired" in cluster.refusal("list", env=brief)


def test_a_token_of_the_wrong_kind_or_cluster_is_refused(cluster, clusters):
    for token, words in (
        ("berth_cut", "no berth token"),
        (cluster.run("node", "join-token"), "join token"),
        (clusters().up().run("token", "create"), "not trusted"),
    ):
        assert words in cluster.refusal("list", env={"BERTH_TOKEN": token})


def test_no_token_is_stored_and_no_terminal_byte_outside_its_sessions_log(clusters):
    cluster = clusters()
    cluster.env["BERTH_LOG"] = "trace"
    tokens = [cluster.up().run("token", "create"), cluster.run("node", "join-token")]
    for options, word in ((["--no-log"], "swordfish"), ([], "mackerel")):
        assert (
            cluster.run("session", *options, "--", "cat", input=word.encode(), env={"BERTH_TOKEN": tokens[0]}) == word
        )
    until(lambda: "mackerel" in cluster.run("logs", 2), "the session's log")
    secrets = [base64.urlsafe_b64decode(token.partition("_")[2] + "==")[32:64] for token in tokens]
    forms = [b"swordfish", *secrets, *(secret.hex().encode() for secret in secrets), *map(str.encode, tokens)]
    files = [path for path in cluster.home.rglob("*") if path.is_file()]
    assert {"controller.db", "controller.log", "agent.log"} <= {path.name for path in files}
    assert [path for path in files if any(form in path.read_bytes() for form in forms)] == []
    assert [path.parent.name for path in files if b"mackerel" in path.read_bytes()] == ["logs"]
