"""What a session leaves in BERTH_OUTPUTS: in a folder and in S3, by a script and from IPython."""

import hashlib
import os
import re
import subprocess
import sys
from pathlib import Path
from urllib.parse import quote

import boto3
import pytest
from harness.api import Api
from harness.cluster import PROMPT, SHELL
from harness.faults import gate, kill, stopped, wait_for_end
from harness.machine import FIRST
from harness.waiting import until

VENV = Path(sys.executable).parent
SECRET_KEY = "the-controllers-secret-key"


def script(cluster, text, *options):
    """Runs a script in a new session, in its outputs' place; returns the session's id."""
    return int(
        cluster.run("session", *options, "--", "bash", "-ec", f"echo $BERTH_SESSION_ID; cd $BERTH_OUTPUTS; {text}")
    )


def fetched(cluster, session):
    """Checks the listing against what `--get` brings; returns the contents by path."""
    cluster.wait_for_state(session, "completed", "failed", "cancelled", "expired")
    place = cluster.work / f"got{session}"
    listed = cluster.json("outputs", session, "--get", place)["items"]
    found = {str(path.relative_to(place)): path.read_bytes() for path in place.rglob("*") if path.is_file()}
    facts = {path: (len(data), hashlib.sha256(data).hexdigest()) for path, data in found.items()}
    assert {file["path"]: (file["size"], file["sha256"]) for file in listed} == facts
    return found


def test_files_are_registered_however_the_session_ends(either):
    either.up()
    session = script(either, "mkdir -p a/b empty; printf 1 > a/b/c; touch zero; head -c 3M /dev/zero > large")
    assert len(either.json("outputs", session)["items"]) == 3, "they are there when the command returns"
    assert fetched(either, session) == {"a/b/c": b"1", "zero": b"", "large": bytes(3 << 20)}
    terminal = either.terminal("session", "--", *SHELL)
    terminal.expect(PROMPT)
    terminal.type(b"printf typed > $BERTH_OUTPUTS/x; exit 3\n")
    assert (terminal.finish(), fetched(either, 2)) == (3, {"x": b"typed"})
    session = either.detached()
    either.sh(session, "printf cancelled > $BERTH_OUTPUTS/x")
    assert either.json("outputs", session)["items"] == []
    either.run("cancel", session)
    assert fetched(either, session) == {"x": b"cancelled"}
    either.attempt(
        "session", "-t2s", "--", "sh", "-c", "trap 'printf last > $BERTH_OUTPUTS/x; exit' TERM; sleep 99 & wait"
    )
    assert fetched(either, 4) == {"x": b"last"}


def test_odd_names_come_back_as_they_were(cluster):
    names = [
        "a b",
        "é☃",
        "-rf",
        "50%2F",
        "a#1",
        "q?x=1&y",
        "new\nline",
        "back\\slash",
        "..a",
        "\x1b[31m",
        "n" * 255,
        "*",
    ]
    names += ["/".join(["d" * 100] * 10)]
    write = "import os, sys\nos.chdir(os.environ['BERTH_OUTPUTS'])\nfor name in sys.argv[1:]:\n"
    write += " os.makedirs(os.path.dirname(name) or '.', exist_ok=True); open(name, 'w').write(name)"
    cluster.run("session", "--", "python3", "-c", write, *names)
    assert fetched(cluster, 1) == {name: name.encode() for name in names}
    assert "\x1b" not in cluster.run("outputs", 1)
    api = Api.of(cluster)
    for name in names:
        response = api.request("GET", f"/v1/sessions/1/outputs/{quote(name, safe='')}")
        assert (response.content, response.headers["Content-Disposition"]) == (name.encode(), "attachment")
    api.problem(404, "GET", "/v1/sessions/1/outputs/..%2F..%2F..%2F..%2Fcontroller.db")
    session = script(cluster, r"printf 1 > $'latin\xe9'; printf 2 > $'latin\xe8'; printf 3 > plain")
    assert sorted(fetched(cluster, session).values()) == [b"1", b"2", b"3"]


@pytest.mark.root
def test_no_link_leads_out_and_only_the_owners_rights_count(cluster, guest, work):
    (work / "private").write_text("root's")
    (work / "private").chmod(0o600)
    (work / "public").mkdir()
    (work / "public/file").write_text("not an output")
    user = guest(cluster, FIRST)
    links = f"ln -s {work}/private a; ln -s {work}/public b; ln -s {work}/public/file c; ln -s . d; ln -s /dev/zero e"
    assert fetched(user, script(user, f"{links}; mkfifo f; printf 1 > real")) == {"real": b"1"}
    session = user.detached()
    place = Path(user.sh(session, "printf 1 > $BERTH_OUTPUTS/real; echo $BERTH_OUTPUTS"))
    os.link(work / "private", place / "hard")
    user.run("cancel", session)
    assert fetched(user, session) == {"real": b"1"}
    replaced = f"cd /; rmdir $BERTH_OUTPUTS && ln -s {work}/public $BERTH_OUTPUTS || true"
    assert fetched(user, script(user, replaced)) == {}


def test_every_node_has_its_own(clusters):
    cluster = clusters().up("--nodes", 2)
    session = cluster.detached("-N2")
    cluster.sh(session, "printf $BERTH_NODE > $BERTH_OUTPUTS/x", "--all")
    cluster.run("cancel", session)
    assert fetched(cluster, session) == {"x": b"n1", "n2/x": b"n2"}


def test_they_are_collected_though_the_controller_was_away(cluster, work):
    task = cluster.start("session", "--", "sh", "-c", f"echo $$; {gate('go')}; seq 99999 > $BERTH_OUTPUTS/x")
    pid, controller = int(task.stdout.readline()), cluster.pids()[0]
    with stopped(controller):
        (work / "go").touch()
        wait_for_end(pid)
        kill(controller)
    cluster.up()
    assert fetched(cluster, 1)["x"].split()[-1] == b"99999"
    assert cluster.show(1)["state"] == "completed"


def test_they_are_collected_though_the_controller_dies_halfway(cluster):
    cluster.start("session", "--", "sh", "-c", "cd $BERTH_OUTPUTS; for n in $(seq 300); do echo $n > $n; done")
    until(lambda: any((cluster.home / "storage").glob("sessions/*/outputs/*")), "the first file")
    kill(cluster.pids()[0])
    cluster.up().wait_for_state(1, "completed")
    assert len(cluster.json("outputs", 1)["items"]) == 300


def test_too_much_is_told_and_nothing_is_overwritten_or_taken_on_trust(clusters, work):
    cluster = clusters().up(limits__outputs="1M", node__scratch=work, storage__url=work / "storage")
    cluster.attempt("session", "--", "sh", "-c", "head -c 2M /dev/zero > $BERTH_OUTPUTS/x")
    assert "limit of 1M" in cluster.wait_for_state(1, "completed", "failed")["reason"]
    session = script(cluster, "printf 1 > x")
    (work / "x").write_text("mine")
    assert "another file" in cluster.refusal("outputs", session, "--get", work)
    [stored] = work.glob("storage/sessions/*/outputs/x")
    stored.write_text("2")
    assert "hash differs" in cluster.refusal("outputs", session, "--get", work / "fresh")
    assert ((work / "x").read_text(), list((work / "fresh").iterdir())) == ("mine", [])


def ipython(cluster):
    variables = {"PATH": f"{VENV}:{cluster.env['PATH']}", "IPYTHONDIR": str(cluster.work), "PROMPT_TOOLKIT_NO_CPR": "1"}
    terminal = cluster.terminal("session", "--ipython", env=variables)
    terminal.expect(b"In [")
    return terminal


def save_and_exit(terminal):
    terminal.type(b'with fs.open(base + "result.xyz", "wb") as f: print("wrote", f.write(b"H 0 0 0"))\r\r')
    terminal.expect(b"wrote 7")
    terminal.type(b"exit()\r")
    assert terminal.finish() == 0


def test_ipython_is_the_real_one(cluster, work):
    (work / "random.py").write_text("raise SystemExit('not the standard one')")
    (work / "mine.py").write_text("answer = 6 * 9000")
    terminal = ipython(cluster)
    terminal.type(b"import os, fsspec; print(isinstance(fs, fsspec.AbstractFileSystem), base[-1], os.system('tty'))\r")
    terminal.match(rb"/dev/pts/\d+\s+True / 0")
    terminal.type(b"import mine; mine.answer\r")
    terminal.expect(b"54000")
    terminal.type(b"import pdb; pdb.run('x = 1')\r")
    terminal.expect(b"(Pdb) ")
    terminal.type(b"p 6 * 7000\r")
    terminal.expect(b"42000")
    terminal.type(b"c\r")
    terminal.expect(b"In [")
    save_and_exit(terminal)
    assert (cluster.show(1)["state"], fetched(cluster, 1)) == ("completed", {"result.xyz": b"H 0 0 0"})


def test_a_node_without_ipython_says_what_to_install(cluster, work):
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", work / "bare"], check=True)
    code, _, said = cluster.attempt("session", "--ipython", env={"PATH": f"{work}/bare/bin:{cluster.env['PATH']}"})
    assert code == 127 and b"pip install ipython fsspec" in said


@pytest.fixture
def bucket(work):
    """moto, on loopback. Returns the controller's variables, and a client."""
    with open(work / "moto.txt", "w") as log:
        argv = [VENV / "moto_server", "-H", "127.0.0.1", "-p", "0"]
        server = subprocess.Popen(argv, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True)
    try:
        url = until(lambda: re.search(r"http://127\.0\.0\.1:\d+", (work / "moto.txt").read_text()), "moto")[0]
        keys = {"aws_access_key_id": "test", "aws_secret_access_key": SECRET_KEY}
        client = boto3.client("s3", "us-east-1", endpoint_url=url, config=boto3.session.Config(proxies={}), **keys)
        client.create_bucket(Bucket="results")
        place = {"AWS_ENDPOINT": url, "AWS_ALLOW_HTTP": "true", "AWS_REGION": "us-east-1"}
        yield {name.upper(): value for name, value in keys.items()} | place, client
    finally:
        server.kill()
        server.wait()


def test_s3_holds_the_outputs_and_no_session_holds_its_keys(clusters, bucket):
    (variables, client), cluster = bucket, clusters()
    cluster.run("up", "--set=storage.url=s3://results/berth", env=variables)
    terminal = ipython(cluster)
    terminal.type(b"import os; print(os.environ, fs.storage_options, 'over'.upper())\r")
    assert SECRET_KEY.encode() not in terminal.expect(b"OVER")
    save_and_exit(terminal)
    [stored] = client.list_objects_v2(Bucket="results")["Contents"]
    assert re.fullmatch(r"berth/sessions/1\W\w+/outputs/result\.xyz", stored["Key"])
    assert fetched(cluster, 1) == {"result.xyz": b"H 0 0 0"}
    # Large enough for an upload in parts.
    session = script(cluster, "head -c 17M /dev/zero > large; printf 1 > 'é +%&?'; touch empty")
    assert fetched(cluster, session) == {"large": bytes(17 << 20), "é +%&?": b"1", "empty": b""}
