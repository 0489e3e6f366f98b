"""`berth store`, and a database on a full disk."""

import contextlib
import subprocess

import pytest
from harness.api import Api
from harness.faults import kill, open_shell, shell_pid
from harness.machine import mount
from harness.postgres import Postgres
from harness.waiting import until


@pytest.fixture
def servers():
    """Named before `clusters`, so that its servers outlast `berth down`."""
    with contextlib.ExitStack() as stack:
        yield lambda folder: stack.enter_context(Postgres(folder))


def test_a_cluster_moves_to_postgres_and_back_from_a_backup_with_its_shell(servers, clusters, work):
    postgres = servers(work / "postgres")
    cluster = clusters().up()
    terminal, pid = open_shell(cluster)
    cluster.run("session", "--", "true")
    cluster.run("store", "backup", "first.db")
    assert "name a new file" in cluster.refusal("store", "backup", "first.db")
    assert "stop every controller" in cluster.refusal("store", "copy", postgres.url)
    history = cluster.json("events")

    def restart(*copy, url):
        kill(cluster.pids()[0])
        cluster.run("store", "copy", *copy, url)
        cluster.up(store__url=url)
        assert shell_pid(terminal) == pid
        assert cluster.json("events")["items"][: len(history["items"])] == history["items"]

    restart(url=postgres.url)
    assert cluster.detached() == 3
    cluster.run("store", "backup", "second.db", f"--set=store.url={postgres.url}")
    assert "stop every controller" in cluster.refusal("store", "copy", postgres.url, "other.db")
    restart("second.db", url=f"sqlite://{work}/restored.db")
    assert cluster.show(3)["state"] == "ready"
    assert "already holds a cluster" in cluster.refusal("store", "copy", "first.db", postgres.url)
    assert "check the path" in cluster.refusal("store", "copy", "missing.db", "new.db")


@pytest.fixture
def small_disk(work):
    (work / "disk").mkdir()
    mount("-t", "tmpfs", "-o", "size=64M", "tmpfs", work / "disk")
    yield work / "disk"
    subprocess.run(["umount", "--no-mtab", "--lazy", work / "disk"], check=True)


@pytest.mark.root
@pytest.mark.parametrize("engine", ["sqlite", "postgres"])
def test_a_full_disk_loses_nothing_that_was_acknowledged(small_disk, servers, clusters, engine):
    postgres = servers(small_disk) if engine == "postgres" else None
    url = postgres.url if postgres else f"sqlite://{small_disk}/berth.db"
    cluster = clusters().up(store__url=url)
    api, (terminal, pid) = Api.of(cluster), open_shell(cluster)
    cluster.run("node", "drain", "n1")
    acknowledged = [api.post("/v1/sessions", detach=True)["id"]]
    with pytest.raises(OSError, match="No space"), open(small_disk / "ballast", "wb", buffering=0) as ballast:
        for _ in range(1 << 11):
            ballast.write(bytes(1 << 16))
    for _ in range(1000):
        if not (answer := api.request("POST", "/v1/sessions", json={"detach": True})).ok:
            break
        acknowledged.append(answer.json()["id"])
    assert answer.status_code == 503 and "database" in answer.json()["detail"]
    assert shell_pid(terminal) == pid
    (small_disk / "ballast").unlink()
    if postgres:
        postgres.stop()
        postgres.start()
    acknowledged.append(until(lambda: api.request("POST", "/v1/sessions", json={"detach": True}), "room").json()["id"])
    kill(cluster.pids()[0])
    cluster.up(store__url=url)
    assert {session["id"] for session in cluster.json("list")["items"]} >= set(acknowledged)
