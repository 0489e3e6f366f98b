"""An agent without root does what it can, and refuses the rest."""

import os

import pytest
from harness.images import make_image
from harness.machine import FIRST, SECOND

pytestmark = pytest.mark.root


@pytest.fixture
def cluster(clusters):
    return clusters(FIRST).up()


def test_what_cannot_be_enforced_is_shown_and_refused(cluster):
    assert cluster.node()["enforces"] == ["uenv", "network"]
    assert "enforce `memory`" in cluster.refusal("session", "--mem=1G")
    assert "enforce `cpus`" in cluster.refusal("session", "--cpus=1")


def test_it_serves_only_its_own_user(cluster, guest):
    assert "only for its own user" in guest(cluster, SECOND).refusal("session", "--", "true")


def test_a_user_namespace_is_made_only_where_the_request_needs_one(cluster, work):
    def look(*options):
        return cluster.run("session", *options, "--", "sh", "-c", "id -u; readlink /proc/self/ns/user").split()

    hosts = [str(FIRST.uid), os.readlink("/proc/self/ns/user")]
    assert look() == hosts
    for option in (f"--uenv={make_image(work / 'image', 'stack')}", "--network=private"):
        uid, namespace = look(option)
        assert uid == hosts[0] and namespace != hosts[1]


def test_without_squashfuse_a_uenv_is_refused(clusters, work):
    cluster = clusters(FIRST)
    (work / "bin").mkdir()
    for program in ("env", "setpriv"):
        (work / "bin" / program).symlink_to(f"/usr/bin/{program}")
    cluster.run("up", env={"PATH": str(work / "bin")})
    assert "enforce `uenv`" in cluster.refusal("session", f"--uenv={make_image(work / 'image', 'stack')}")
