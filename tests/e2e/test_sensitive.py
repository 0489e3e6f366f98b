"""Sensitive sessions: one viewer, the recording, the audit, and signed images."""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from harness.api import Api
from harness.cluster import PROMPT, SHELL
from harness.faults import kill, open_shell, shell_pid, stopped, wait_for_end
from harness.images import make_image
from harness.machine import FIRST, SECOND
from harness.waiting import PATIENCE, until

GREET = ("--", "/user-environment/bin/greet")


def tape(cluster):
    [path] = (cluster.home / "recordings").iterdir()
    return path


def recorded(cluster, session, code):
    _, *events = map(json.loads, cluster.run("recording", session).split("\n"))
    return "".join(data for _, kind, data in events if kind == code)


def audit(cluster, session):
    events = cluster.json("events", session)["items"]
    return [(event["type"].split(".")[2], event["data"]["user"]) for event in events if ".audit." in event["type"]]


def test_all_is_recorded_encrypted_and_asciinema_plays_it(cluster, work):
    terminal, _ = open_shell(cluster, "--sensitive")
    terminal.type("read -sp 'pass''word? ' x; echo patient-é-$((6*7))\n".encode())
    terminal.expect(b"password? ")
    terminal.type(b"hunter2\n")
    terminal.expect("patient-é-42".encode())
    terminal.resize(40, 100)
    until(lambda: recorded(cluster, 1, "r") == "100x40", "the resize")
    terminal.type(b"exit\n")
    assert terminal.finish() == 0
    assert "hunter2\n" in recorded(cluster, 1, "i")
    assert "recording instead" in cluster.refusal("logs", 1)
    for path in cluster.home.rglob("*"):
        assert not path.is_file() or not any(word in path.read_bytes() for word in (b"hunter2", b"patient-")), path
    cast = cluster.run("recording", 1)
    assert json.loads(cast.split("\n")[0]).items() >= {"version": 2, "width": 80, "height": 24}.items()
    (work / "1.cast").write_text(cast + "\n")
    player = [Path(sys.executable).with_name("asciinema"), "play", "--speed=100", work / "1.cast"]
    streams = {"stdin": subprocess.DEVNULL, "env": cluster.env, "start_new_session": True, "timeout": PATIENCE}
    assert "patient-é-42" in subprocess.check_output(player, **streams).decode()


def test_tasks_and_websockets_are_recorded_too(cluster):
    session = cluster.detached("--sensitive")
    assert cluster.sh(session, "tr a-z A-Z; echo second >&2", input=b"first\n") == "FIRST"
    terminal = Api.of(cluster).terminal(session, command="read x; echo $x$x")
    terminal.type(b"third\n")
    terminal.hear("exit")
    assert recorded(cluster, session, "i") == "first\nthird\n"
    assert all(word in recorded(cluster, session, "o") for word in ("FIRST", "second", "thirdthird"))
    assert "tr a-z A-Z" in recorded(cluster, session, "m")


def test_one_viewer_wins_a_race(cluster):
    api, session = Api.of(cluster), cluster.detached("--sensitive")
    for _ in range(3):
        with ThreadPoolExecutor(8) as pool:
            terminals = list(pool.map(lambda _: api.terminal(session, command="read", ack=True), range(8)))
        answers = [terminal.hear("opened", "error") for terminal in terminals]
        [winner] = [terminal for terminal, said in zip(terminals, answers, strict=True) if said["type"] == "opened"]
        assert all("one viewer" in said["message"] for said in answers if said["type"] == "error")
        winner.type(b"\n")
        winner.hear("exit")
    assert sorted(action for action, _ in audit(cluster, session)) == ["attached"] * 3 + ["refused"] * 21


def test_the_claim_outlasts_the_controller(cluster):
    terminal, pid = open_shell(cluster, "--sensitive")
    with stopped(terminal.client.pid):
        kill(cluster.pids()[0])
        cluster.up()
        for arguments in (("attach", 1), ("attach", 1, "--read-only"), ("launch", 1, "--", "true")):
            assert "one viewer" in cluster.refusal(*arguments)
    assert shell_pid(terminal) == pid
    terminal.type(b"berth launch 1 -- true\n")
    terminal.expect(b"one viewer")
    terminal.type(b"\n~d")
    terminal.finish()
    second = cluster.terminal("attach", 1)
    second.expect(PROMPT.strip())
    assert shell_pid(second) == pid
    assert recorded(cluster, 1, "i").count("pid=") == 3


def test_a_viewer_that_has_died_gives_way_in_time(clusters):
    cluster = clusters().up(timeouts__disconnect="2s")
    terminal, pid = open_shell(cluster, "--sensitive", "--keep")
    kill(terminal.client.pid)
    until(lambda: cluster.attempt("launch", 1, "--", "true")[0] == 0, "the claim to end")
    second = cluster.terminal("attach", 1)
    second.expect(PROMPT.strip())
    assert shell_pid(second) == pid


def test_a_vcluster_forces_it_and_the_nodes_are_exclusive(clusters):
    cluster = clusters().up(vcluster__clinic__sensitive="true")
    session = cluster.detached("-p", "clinic")
    assert cluster.show(session)["sensitive"] and cluster.show(session)["resources"]["exclusive"]
    waiting = cluster.detached("--no-wait")
    assert cluster.show(waiting)["state"] == "pending"
    cluster.run("cancel", session)
    cluster.wait_for_state(waiting, "ready")
    assert "only sensitive" in cluster.refusal("recording", waiting)


def test_tampering_is_seen(cluster):
    cluster.run("session", "--sensitive", "--", "seq", "100")
    # The viewer's leaving, some 60 bytes, is recorded after the command has returned, and anchored later still.
    kill(cluster.pids()[0])
    cluster.up()
    whole, cast = tape(cluster).read_bytes(), cluster.run("recording", 1)
    first, middle = 12 + int.from_bytes(whole[8:12]), len(whole) // 2
    flipped = whole[:middle] + bytes([whole[middle] ^ 1]) + whole[middle + 1 :]
    for forged in (flipped, whole[:-80], whole[:first], whole[:8] + whole[first:], b""):
        tape(cluster).write_bytes(forged)
        assert "fails verification" in cluster.refusal("recording", 1)
    (path := tape(cluster)).unlink()
    assert "fails verification" in Api.of(cluster).problem(409, "GET", "/v1/sessions/1/recording")
    path.write_bytes(whole)
    assert cluster.run("recording", 1) == cast


@pytest.mark.parametrize("options", [(), ("--keep",)], ids=["plain", "kept"])
def test_a_terminal_stops_when_it_cannot_be_recorded(cluster, work, options):
    session = cluster.detached("--sensitive")
    terminal = cluster.terminal("attach", session, *options, "--", *SHELL)
    terminal.expect(PROMPT)
    pid = shell_pid(terminal)
    until(lambda: "pid=" in recorded(cluster, session, "o"), "the recording")
    (path := tape(cluster)).unlink()
    path.mkdir()
    terminal.type(b"touch unrecorded\n")
    assert terminal.finish() == 255 and b"cannot be recorded" in terminal.seen
    wait_for_end(pid)
    assert "cannot be recorded" in cluster.refusal("launch", session, "--", "touch", "unrecorded")
    assert not (work / "unrecorded").exists()


def test_nothing_is_shown_beyond_the_recordings_limit(clusters):
    cluster = clusters().up(limits__recording="256K")
    code, shown, said = cluster.attempt("session", "--sensitive", "--", "seq", "1000000")
    assert code == 255 and b"limits.recording" in said
    assert recorded(cluster, 1, "o").replace("\r", "").startswith(shown.decode())


@pytest.mark.root
def test_attaches_refusals_and_exports_are_audited(cluster, guest):
    owner, other = guest(cluster, FIRST), guest(cluster, SECOND)
    session = owner.detached("--sensitive")
    owner.sh(session, "true")
    other.refusal("attach", session)
    cluster.refusal("attach", session)
    Api.of(cluster, SECOND.name).problem(403, "GET", f"/v1/sessions/{session}/terminal")
    other.refusal("recording", session)
    assert owner.run("recording", session) == cluster.run("recording", session)
    assert audit(owner, session) == [
        ("attached", FIRST.name),
        ("refused", SECOND.name),
        ("refused", cluster.name),
        ("refused", SECOND.name),
        ("refused", SECOND.name),
        ("exported", FIRST.name),
        ("exported", cluster.name),
    ]


def new_key(path):
    subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", path], check=True)
    return path


def sign(image, key, namespace="file"):
    Path(f"{image}.sig").unlink(missing_ok=True)
    subprocess.run(["ssh-keygen", "-q", "-Y", "sign", "-n", namespace, "-f", key, image], check=True)
    Path(f"{image}.sig").chmod(0o644)


def test_a_uenv_needs_a_signature_over_the_bytes_that_are_mounted(either, work):
    operator, stranger = new_key(work / "operator"), new_key(work / "stranger")
    (work / "signers").write_text(f"operator {(work / 'operator.pub').read_text()}")
    image, forged = make_image(work / "image", "genuine"), make_image(work / "forged", "forged").read_bytes()
    genuine, options = image.read_bytes(), ("--sensitive", f"--uenv={image}")
    either.up(uenv__allowed_signers=work / "signers")
    assert either.run("session", options[1], *GREET) == "genuine"
    assert "sign" in either.refusal("session", *options, *GREET)
    for key, namespace in ((stranger, "file"), (operator, "git")):
        sign(image, key, namespace)
        assert "sign" in either.refusal("session", *options, *GREET)
    sign(image, operator)
    image.write_bytes(forged)
    assert "sign" in either.refusal("session", *options, *GREET)
    image.write_bytes(genuine)
    session = either.detached(*options)
    image.write_bytes(forged)
    assert either.run("launch", session, *GREET) == "genuine"


def test_without_allowed_signers_no_uenv_will_do(cluster, work):
    sign(image := make_image(work / "image", "genuine"), new_key(work / "key"))
    assert "allowed_signers" in cluster.refusal("session", "--sensitive", f"--uenv={image}", *GREET)
