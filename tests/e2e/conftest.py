"""Fixtures for the end-to-end tests, which run the real binaries."""

import os
import shutil
import tempfile
from pathlib import Path

import pytest
from harness import machine
from harness.cluster import Cluster
from harness.systemd import Service

BUILT = Path(os.environ.get("BERTH_BINARIES", Path(__file__).parents[2] / "target/debug"))


def pytest_runtest_setup(item):
    if item.get_closest_marker("root") and os.geteuid() != 0:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{item.name} needs root")


@pytest.fixture(scope="session")
def stage():
    """A directory that every user can read, holding the binaries. Not in /tmp, which sessions replace."""
    path = Path(tempfile.mkdtemp(prefix="berthtest-", dir="/var/tmp"))
    path.chmod(0o755)
    (path / "bin").mkdir()
    for name in ("berth", "berth-agent"):
        shutil.copy(BUILT / name, path / "bin")
    with machine.isolated(path):
        yield path
    shutil.rmtree(path)


@pytest.fixture
def work(stage):
    """A directory that every user can write to, and that sessions see."""
    path = Path(tempfile.mkdtemp(dir=stage))
    path.chmod(0o1777)
    return path


@pytest.fixture
def clusters(stage, work):
    """Makes clusters that are not yet up, and takes them down afterwards."""
    made = []

    def make(user=None, binary=stage / "bin/berth"):
        made.append(Cluster(binary, work / f"home{len(made)}", work, user))
        return made[-1]

    yield make
    for cluster in made:
        cluster.close()


@pytest.fixture
def cluster(clusters):
    """A running cluster of one node, with default settings but for a short grace."""
    return clusters().up()


@pytest.fixture(params=[None, pytest.param(machine.FIRST, marks=pytest.mark.root)], ids=["own", "rootless"])
def either(request, clusters):
    """A cluster that is not yet up: that of whoever runs the tests, and then an ordinary user's."""
    return clusters(request.param)


@pytest.fixture
def guest(clusters):
    """Logs another user in to a cluster; returns that user's side of it."""

    def log_in(cluster, user):
        client = clusters(user)
        address = cluster.json("status")["controller"]["url"].removeprefix("http://")
        client.run("login", address, input=cluster.run("token", "create", "--user", user.name).encode())
        return client

    return log_in


@pytest.fixture
def services(clusters):
    """Makes services that have not yet started, each with a stand-in for systemd."""
    made = []

    def make(*arguments, **keywords):
        made.append(Service(*arguments, **keywords))
        return made[-1]

    yield make
    for service in reversed(made):
        service.stop()
        service.close()
