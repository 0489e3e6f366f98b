"""What a release has stored opens whole in every later one.

Each folder in tests/fixtures holds what one release stored, and is never changed. `BERTH_NEW_FIXTURES=2` adds one.
The keys in them were made for this test, and guard nothing.
"""

import contextlib
import json
import os
import re
import shutil
import sqlite3
import tarfile
from pathlib import Path

import pytest
from harness.faults import gate, kill
from harness.labs import apply, step, wait_for

FIXTURES = Path(__file__).parents[1] / "fixtures"
PLAIN = ("--export", "NONE", "--chdir", "/")

pytestmark = pytest.mark.root


def store_sessions(cluster, folder):
    apply(cluster, setup=[step("files", "echo 42 > answer")], rubric=[step("right", "grep 42 answer", points=3)])
    cluster.run("session", "--template", "lab", *PLAIN, "--", "sh", "-c", "echo logged; echo kept > $BERTH_OUTPUTS/out")
    cluster.run("session", "--sensitive", *PLAIN, "--", "echo", "recorded")
    paused = cluster.detached("--export", "COLOUR=green", "--chdir", "/", "--name", "paused")
    cluster.sh(paused, "echo earlier > $BERTH_WORKSPACE/file")
    cluster.run("snapshot", "create", paused, "first")
    cluster.sh(paused, "echo later > $BERTH_WORKSPACE/file")
    cluster.run("pause", paused)
    cluster.run("submit", paused, "--", "printenv", "COLOUR")
    cluster.run("node", "remove", "n1")
    kill(cluster.pids()[0])
    with contextlib.closing(sqlite3.connect(cluster.home / "controller.db")) as database:
        database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    with tarfile.open(folder / "controller.tar.gz", "w:gz") as archive:
        for name in ("controller.db", "authority.json", "logs", "recordings", "storage"):
            archive.add(cluster.home / name, name)
    (cluster.home / "local.json").unlink()


def store_handover(cluster, folder):
    session = cluster.detached(*PLAIN)
    cluster.run("submit", session, "--", "sh", "-c", gate("/never"))
    cluster.terminal("attach", session, "--keep", "--", "sh", "-c", r"printf '\033[?2004hshown'; cat").expect(b"shown")
    keeper, binary = cluster.pids()[1], cluster.binary
    rings = [
        path.read_bytes()[:2048]
        for path in Path(f"/proc/{keeper}/fd").iterdir()
        if "berth-ring" in str(path.readlink())
    ]
    (folder / "ring").write_bytes(next(ring for ring in rings if b"shown" in ring))
    binary.rename(binary.with_name("aside"))
    # In the agent's place bash takes the word `agent` for a script, which keeps the state that it is handed.
    shutil.copy("/bin/bash", binary)
    binary.with_name("agent").write_text(f'cat "/dev/fd/$BERTH_AGENT_HANDOVER" > "{folder}/handover.json"')
    cluster.binary = binary.with_name("aside")
    cluster.refusal("node", "upgrade", "n1")
    # So that it names nothing on the machine of a later test.
    text = (folder / "handover.json").read_text().replace(str(cluster.work), "/nowhere")
    text = re.sub(r'/sys/fs/cgroup[^"]*?/berth-n1', "/nowhere/berth-n1", text).replace("/var/tmp", "/nowhere")
    (folder / "handover.json").write_text(text + "\n")


def pytest_generate_tests(metafunc):
    new = os.environ.get("BERTH_NEW_FIXTURES")
    metafunc.parametrize("version", [new] if new else sorted(path.name for path in FIXTURES.iterdir()))


def test_a_controllers_state_opens_whole(clusters, version):
    folder = FIXTURES / version
    if os.environ.get("BERTH_NEW_FIXTURES") and not (folder / "controller.tar.gz").exists():
        folder.mkdir(parents=True, exist_ok=True)
        store_sessions(clusters().up(), folder)
    cluster = clusters()
    shutil.unpack_archive(folder / "controller.tar.gz", cluster.home)
    cluster.up(limits__retention="3650d")
    lab, sensitive, paused = cluster.json("list", "--all")["items"]
    assert (lab["score"]["points"], lab["template"], paused["name"], paused["state"]) == (3, "lab", "paused", "paused")
    assert cluster.json("events", lab["id"])["items"][-1]["type"] == "berth.session.completed.v1"
    assert cluster.run("logs", lab["id"]) == "logged" and b"42\n" in cluster.attempt("evidence", lab["id"])[1]
    cluster.run("outputs", lab["id"], "--get", cluster.work)
    assert (cluster.work / "out").read_text() == "kept\n"
    assert '"o","recorded' in cluster.run("recording", sensitive["id"])
    cluster.run("resume", paused["id"])
    wait_for(cluster, paused["id"], lambda found: found["tasks"][0]["state"] == "succeeded")
    assert cluster.run("logs", paused["id"]) == "green"
    assert cluster.sh(paused["id"], "cat $BERTH_WORKSPACE/file") == "later"
    cluster.run("snapshot", "restore", paused["id"], "first")
    assert cluster.sh(paused["id"], "cat $BERTH_WORKSPACE/file") == "earlier"
    assert cluster.run("session", "--template", "lab", "--", "cat", "answer") == "42"


def test_an_agent_accepts_the_state_of_an_older_one(clusters, stage, work, version):
    folder = FIXTURES / version
    if os.environ.get("BERTH_NEW_FIXTURES") and not (folder / "handover.json").exists():
        folder.mkdir(parents=True, exist_ok=True)
        store_handover(clusters(binary=Path(shutil.copy(stage / "bin/berth", work))).up(node__ring="256K"), folder)
    cluster = clusters().up()
    assert len(json.loads((folder / "handover.json").read_text())["content"]["terminals"]) == 2
    # The trial run of an upgrade, with /dev/null for each descriptor that the state may name.
    opening = f'exec 200< {folder}/handover.json; for n in $(seq 3 99); do eval "exec $n</dev/null"; done; exec "$@"'
    cluster.prefix, trial = ["bash", "-c", opening, "-"], {"BERTH_AGENT_HANDOVER": "200", "BERTH_AGENT_TRIAL": "1"}
    outcome = cluster.attempt("agent", "--state-dir", cluster.home / "nodes/n1", env=trial)
    cluster.prefix = []
    assert outcome[:2] == (0, b"berth agent: handover accepted\n"), outcome
