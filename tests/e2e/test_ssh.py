"""The stock ssh tools, through `berth ssh-proxy`."""

import contextlib
import filecmp
import os
import signal
import socket
import struct
import subprocess

import pytest
from harness import faults
from harness.cluster import PROMPT, SHELL
from harness.machine import SECOND
from harness.servers import ask, connect, free_port, serve
from harness.stock import ssh_config, tools
from harness.waiting import PATIENCE, until


def ssh(cluster, *arguments):
    return ("ssh", "-F", ssh_config(cluster), *arguments)


def test_a_command_runs_in_the_sandbox_with_the_sessions_environment(either):
    either.up("-N2").detached("-N2", "--network=private", env={"LOADED": "two\nlines"})
    script = 'echo "$LOADED" $BERTH_NODE $(id -un) $(readlink /proc/self/ns/net; tail -n1 /proc/self/cgroup)'
    for host, node in (("berth-1", "n1"), ("anybody@berth-1.n2", "n2")):
        found = tools(either).attempt(*ssh(either, host, f"{script}; cat >&2; exit 7"), input=b"in")
        assert found == (7, either.sh(1, script, f"--node={node}").encode() + b"\n", b"in")


def test_a_terminal_has_the_clients_size_and_keys(either):
    either.up().detached("--network=private")
    shell = " ".join(f"'{word}'" for word in SHELL)
    terminal = tools(either).terminal(*ssh(either, "-t", "berth-1", shell), rows=43, cols=132, erase=b"\x08")
    terminal.expect(PROMPT)
    terminal.type(b"stty -a; sh -c 'echo go$((1+1)); exec sleep 999'\r")
    shown = terminal.expect(b"go2")
    assert b"rows 43; columns 132" in shown and b" erase = ^H" in shown
    terminal.type(b"\x03")
    terminal.expect(PROMPT)
    terminal.resize(50, 200)
    terminal.client.send_signal(signal.SIGWINCH)
    terminal.type(b"until stty size | grep -q 200; do :; done; (trap '' HUP; sleep 999 &); seq 20000; exit 3\r")
    terminal.expect(b"\r\n20000\r\n")
    assert terminal.finish() == 3


def test_bytes_pass_whole_through_new_keys_and_a_closed_reader_ends_the_program(cluster):
    data, config = os.urandom(8 << 20), ssh_config(cluster)
    cluster.detached()
    command = ssh(cluster, "-oRekeyLimit=256K", "-caes256-gcm@openssh.com", "berth-1", "cat")
    assert tools(cluster).attempt(*command, input=data) == (0, data, b"")
    assert tools(cluster).run("sh", "-c", f"ssh -F {config} berth-1 yes | head -n1") == "y"


def test_a_closed_reader_ends_the_program_while_input_is_still_open(cluster):
    cluster.detached()
    client = tools(cluster).start(*ssh(cluster, "berth-1", "yes"), stdin=subprocess.PIPE)
    assert client.stdout.readline() == b"y\n"
    client.stdout.close()
    assert client.wait(PATIENCE) == 128 + signal.SIGPIPE


def test_input_that_nothing_reads_is_held_back_and_output_goes_on(cluster, work):
    cluster.detached()
    script = f"until test -e {work}/go; do echo waiting; sleep 0.1; done; wc -c"
    with (work / "big").open("w+b") as big:
        big.truncate(64 << 20)
        client = tools(cluster).start(*ssh(cluster, "berth-1", script), stdin=big)
        assert [client.stdout.readline() for _ in range(30)] == [b"waiting\n"] * 30
        assert os.lseek(big.fileno(), 0, os.SEEK_CUR) < 32 << 20
    (work / "go").touch()
    assert client.communicate()[0].split()[-1] == b"%d" % (64 << 20)


def test_pipes_are_read_to_their_end_and_their_program_outlives_ssh(cluster, work):
    cluster.detached()
    assert tools(cluster).run(*ssh(cluster, "berth-1", "(sleep 0.5; echo late) & echo early")) == "early\nlate"
    script = f"echo; cat; sleep 0.5; touch {work}/left"
    client = tools(cluster).start(*ssh(cluster, "berth-1", script), stdin=subprocess.PIPE)
    client.stdout.readline()
    client.terminate()
    until((work / "left").exists, "the program to finish")


def test_a_shared_connection_carries_several_programs_and_a_unix_socket(cluster, work):
    cluster.detached()
    stock, shared = tools(cluster), ("-S", work / "master", "berth-1")
    with socket.create_server(str(work / "far"), family=socket.AF_UNIX) as far, socket.socket(socket.AF_UNIX) as near:
        stock.start(*ssh(cluster, "-MN", f"-L{work}/near:{work}/far", *shared))
        until(lambda: (work / "master").exists() and (work / "near").exists(), "the master")
        near.connect(str(work / "near"))
        with far.accept()[0] as peer:
            peer.sendall(b"far")
        assert near.recv(9) == b"far"
    first = stock.start(*ssh(cluster, *shared, "cat; exit 4"), stdin=subprocess.PIPE)
    assert stock.run("sh", "-c", '"$@" | head -n1', "sh", *ssh(cluster, *shared, "yes")) == "y"
    assert [task["command"] for task in cluster.show(1)["terminals"]] == ["ssh"]
    assert (first.communicate(b"still here")[0], first.returncode) == (b"still here", 4)


def test_scp_and_sftp_copy_both_ways(cluster, work):
    scratch, config = cluster.sh(cluster.detached(), "echo $BERTH_SCRATCH"), ssh_config(cluster)
    (work / "sent").write_bytes(os.urandom(3 << 20))
    tools(cluster).run("scp", "-F", config, "sent", f"berth-1:{scratch}/file")
    tools(cluster).run("scp", "-O", "-F", config, f"berth-1:{scratch}/file", "by-scp")
    tools(cluster).run("sftp", "-F", config, "-b-", "berth-1", input=f"get {scratch}/file by-sftp".encode())
    assert (work / "by-scp").read_bytes() == (work / "by-sftp").read_bytes() == (work / "sent").read_bytes()


def test_100_mb_by_rsync_are_identical_after_the_controller_is_killed_half_way(cluster, work):
    cluster.detached()
    sent, copy, controller = work / "sent", work / "copy", cluster.pids()[0]
    sent.write_bytes(os.urandom(100 << 20))
    # The limit keeps the second half from passing before the kill.
    options = ("--inplace", "--bwlimit=30m", "-e", f"ssh -F {ssh_config(cluster)}")
    rsync = tools(cluster).start("rsync", *options, sent, f"berth-1:{copy}")
    until(lambda: copy.exists() and copy.stat().st_size >= 50 << 20, "half of the file")
    faults.kill(controller)
    assert copy.stat().st_size < 100 << 20
    cluster.up()
    assert (rsync.communicate(), rsync.returncode) == ((b"", b""), 0)
    assert filecmp.cmp(sent, copy, shallow=False)


def test_local_and_dynamic_forwarding(either):
    port, _ = serve(either, either.up().detached("--network=private"))
    local, dynamic, closed = free_port(), free_port(), free_port()
    forwards = (f"-L{local}:localhost:{port}", f"-D{dynamic}", f"-L{closed}:localhost:1")
    client = tools(either).start(*ssh(either, *forwards, "berth-1", "echo; cat"), stdin=subprocess.PIPE)
    client.stdout.readline()
    with connect(closed) as peer, contextlib.suppress(ConnectionResetError):
        assert peer.recv(1) == b""
    assert ask(connect(local), b"local") == b"local"
    peer = connect(dynamic)
    peer.sendall(struct.pack("!BBH4sx", 4, 1, port, socket.inet_aton("127.0.0.1")))
    assert (peer.recv(8)[1], ask(peer, b"socks")) == (90, b"socks")
    assert (client.communicate(), client.returncode) == ((b"", b""), 0)


def test_the_forwarded_agent_has_one_path_while_any_connection_lasts(cluster, work):
    cluster.detached()
    stock, env = tools(cluster), {"SSH_AUTH_SOCK": str(work / "agent")}
    stock.start("ssh-agent", "-D", "-a", work / "agent").stdout.readline()
    stock.run("sh", "-ec", "ssh-keygen -q -t ed25519 -N '' -C my-key -f key; ssh-add key", env=env)

    def log_in():
        command = ssh(cluster, "-A", "berth-1", "echo $SSH_AUTH_SOCK; cat")
        client = stock.start(*command, stdin=subprocess.PIPE, env=env)
        return client, client.stdout.readline().decode().strip()

    first, path = log_in()
    first.communicate()
    (_, second_path), (third, third_path) = log_in(), log_in()
    assert path == second_path == third_path
    third.communicate()
    until(lambda: len(cluster.show(1)["terminals"]) == 1, "one connection to be left")
    assert "my-key" in cluster.sh(1, f"SSH_AUTH_SOCK={path} ssh-add -l")


def test_a_login_keeps_its_session_but_gives_it_no_exit_code_and_no_log(cluster):
    terminal = cluster.terminal("session", "--", "sh", "-c", "echo ready; read _; exit 5")
    terminal.expect(b"ready")
    client = tools(cluster).start(*ssh(cluster, "berth-1", "echo; cat; exit 9"), stdin=subprocess.PIPE)
    client.stdout.readline()
    terminal.type(b"\r")
    assert (terminal.finish(), cluster.show(1)["state"]) == (5, "running")
    client.communicate()
    assert (client.returncode, cluster.wait_for_state(1, "failed")["exit_code"]) == (9, 5)
    assert cluster.run("logs", 1).split() == ["ready"]


def test_programs_under_ssh_have_their_grace_and_an_idle_shell_needs_none(clusters):
    cluster = clusters().up(timeouts__grace="10m")
    cluster.detached()
    idle = tools(cluster).terminal(*ssh(cluster, "-t", "berth-1", "PS1='ask> ' exec bash --norc -i"))
    script = "trap 'echo saving; read; exit' TERM; echo ready; sleep 999 & wait"
    busy = tools(cluster).terminal(*ssh(cluster, "-t", "berth-1", script))
    idle.expect(PROMPT)
    busy.expect(b"ready")
    cluster.run("cancel", 1)
    busy.expect(b"saving")
    assert cluster.show(1)["state"] == "stopping"
    busy.type(b"\r")
    cluster.wait_for_state(1, "cancelled")
    idle.finish()


def test_errors_say_what_to_do(cluster):
    cluster.detached()
    assert "berth list" in cluster.refusal("ssh-proxy", "berth-x")
    assert b"berth ssh-config" in cluster.attempt("ssh-proxy", 1, input=b"hello\n")[2]
    for arguments, words in (
        (["berth-1.n9"], b"only n1"),
        (["-caes128-ctr", "berth-1"], b"aes128-gcm"),
        (["-oExitOnForwardFailure=yes", "-R0:localhost:1", "berth-1"], b"-R is not supported"),
    ):
        code, _, stderr = tools(cluster).attempt(*ssh(cluster, "-oLogLevel=INFO", *arguments, "true"))
        assert code == 255 and words in stderr


@pytest.mark.root
def test_another_users_session_is_refused(cluster, guest):
    assert "another user" in guest(cluster, SECOND).refusal("ssh-proxy", cluster.detached())
