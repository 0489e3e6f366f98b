"""Software images, from real squashfs files."""

import os
import shutil
import subprocess

import pytest
from harness import traces
from harness.images import add_to_repository, make_image
from harness.machine import FIRST, mount

GREET = ("--", "/user-environment/bin/greet")
MOUNT = ("--", "findmnt", "-no", "FSTYPE,VFS-OPTIONS", "/user-environment")


@pytest.fixture
def site(work):
    """The operator's repository."""
    return work / "site"


def test_images_are_found_by_label_id_and_hash(either, site):
    sha = add_to_repository(site, "prgenv-gnu/24.11:v1")
    add_to_repository(site, "prgenv-gnu/24.7:v3")
    either.up(uenv__repositories=site)
    for name in ("prgenv-gnu/24.11:v1", "prgenv-gnu:v1", "prgenv-gnu/24.11@alps%gh200", sha[:16], sha):
        assert either.run("session", f"--uenv={name}", *GREET) == "prgenv-gnu/24.11:v1"
    ambiguous = either.refusal("session", "--uenv=prgenv-gnu")
    assert "24.11:v1" in ambiguous and "24.7:v3" in ambiguous
    assert "no uenv matches" in either.refusal("session", "--uenv=prgenv-gnu%a100")


def test_the_users_own_repository_comes_first(cluster, work):
    add_to_repository(work / ".uenv/repo", "mine/1:v1")
    assert cluster.run("session", "--uenv=mine", *GREET) == "mine/1:v1"


def test_views_and_several_images(either, site, work):
    stack = site / "images" / add_to_repository(site, "stack/1:v1") / "store.squashfs"
    own = make_image(work / "own.squashfs", "own")
    either.up(uenv__repositories=site)
    session = either.detached("--uenv=stack,./own.squashfs:/user-tools", "--view=stack:tools")
    assert either.sh(session, "greet; /user-tools/bin/greet; echo $STACK $UENV_MOUNT_LIST $UENV_VIEW").split() == [
        "stack/1:v1",
        "own",
        "stack",
        f"{stack}:/user-environment,{own}:/user-tools",
        "/user-environment:stack:tools",
    ]
    either.terminal("attach", session, "--", "greet").expect(b"stack/1:v1")
    assert either.run("session", "--uenv=stack", "--", "sh", "-c", "echo ${STACK-none}") == "none"
    assert "tools" in either.refusal("session", "--uenv=stack", "--view=other")
    assert "/user-environment" in either.refusal("session", "--uenv=stack,./own.squashfs")


def test_a_missing_mount_point_is_made_without_a_trace(either, work):
    (work / "parent").mkdir(mode=0o755)
    (work / "parent/neighbour").write_text("still here")
    point = work / "parent/not/there"
    image = make_image(work / "image", "stack", str(point))
    session = either.up(policy__mount_points=point).detached(f"--uenv={image}")
    assert either.sh(session, f"{point}/bin/greet; cat parent/neighbour") == "stack\nstill here"
    assert os.listdir(work / "parent") == ["neighbour"]


@pytest.mark.root
def test_host_mounts_still_flow_in_beside_a_made_mount_point(either, work):
    session = either.up().detached(f"--uenv={make_image(work / 'image', 'stack')}")
    (work / "late").mkdir()
    mount("-t", "tmpfs", "late", work / "late")
    try:
        assert either.sh(session, "findmnt -no SOURCE late") == "late"
    finally:
        subprocess.run(["umount", "-n", work / "late"], check=True)


def test_what_is_no_image_is_refused(either, work):
    (work / "text").write_text("no image")
    (work / "cut").write_bytes(make_image(work / "whole", "stack").read_bytes()[:100])
    os.mkfifo(work / "fifo")
    either.up()
    for name, words in (("text", "not a squashfs"), ("cut", "damaged"), ("fifo", "not a file"), ("none", "No such")):
        assert words in either.refusal("session", f"--uenv=./{name}:/user-environment")
    assert either.node()["state"] == "up"


@pytest.mark.root
def test_the_kernel_mounts_only_the_operators_images(clusters, guest, site, work):
    stack = site / "images" / add_to_repository(site, "stack/1:v1") / "store.squashfs"
    shutil.copy(stack, work / "copy")
    first = guest(clusters().up(uenv__repositories=site), FIRST)
    for name, wanted in (("stack", "squashfs"), ("./copy", "fuse")):
        kind, options = first.run("session", f"--uenv={name}", *MOUNT).split()
        assert kind == wanted and {"ro", "nosuid", "nodev"} <= set(options.split(","))
    first.detached("--uenv=./copy")
    (server,) = traces.processes(work / "copy")
    assert set(traces.status(server)["Uid"]) == {str(FIRST.uid)}

    (site / "link").symlink_to(work / "copy")
    assert "follows no link" in first.refusal("session", f"--uenv={site}/link")
    assert "leaves it" in first.refusal("session", f"--uenv={site}/../copy")


@pytest.mark.root
def test_an_image_is_opened_with_the_users_rights(clusters, guest, site, work):
    (site / "images" / add_to_repository(site, "licensed/1:v1") / "store.squashfs").chmod(0o600)
    make_image(work / "roots", "stack").chmod(0o600)
    first = guest(clusters().up(uenv__repositories=site), FIRST)
    for name in ("./roots", "licensed"):
        assert "Permission denied" in first.refusal("session", f"--uenv={name}")


@pytest.mark.root
def test_root_mounts_only_at_listed_points_and_through_no_link(clusters, guest, work):
    make_image(work / "image", "stack", "/etc")
    (work / "link").symlink_to("/etc")
    first = guest(clusters().up(policy__mount_points=[f"{work}/link", f"{work}/link/below"]), FIRST)
    assert "policy.mount_points" in first.refusal("session", "--uenv=./image")
    assert "policy.mount_points" in first.refusal("session", "--uenv=./image:/usr")
    for point in ("link", "link/below"):
        assert "symbolic link" in first.refusal("session", f"--uenv=./image:{work}/{point}")
