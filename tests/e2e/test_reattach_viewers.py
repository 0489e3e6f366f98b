"""Several viewers of one terminal."""

import re

import pytest
from harness.cluster import PROMPT
from harness.faults import open_shell, shell_pid, stopped, wait_for_viewers


def join(cluster, *options):
    terminal = cluster.terminal("attach", 1, "--terminal", 1, *options)
    terminal.expect(PROMPT.strip())
    return terminal


def test_viewers_share_a_shell_that_lives_until_the_last_has_left(cluster):
    first, pid = open_shell(cluster)
    second = join(cluster)
    second.type(b"echo $((6 * 7000))\n")
    first.expect(b"42000")
    first.type(b"~.")
    first.finish()
    wait_for_viewers(cluster, 1, 1)
    second.expect(b"42000")
    assert shell_pid(second) == pid
    third = join(cluster)
    second.type(b"exit 5\n")
    assert (second.finish(), third.finish()) == (5, 5)


def test_a_read_only_viewer_sees_all_and_changes_nothing(cluster, work):
    owner, pid = open_shell(cluster)
    watcher = cluster.terminal("attach", 1, "--read-only", rows=10, cols=40)
    watcher.expect(b"pid=%d." % pid)
    watcher.type(b"touch typed\n")
    watcher.resize(11, 41)
    owner.type(b"echo $((6 * 7000))\n")
    watcher.expect(b"42000")
    watcher.type(b"\r~.")
    watcher.finish()
    wait_for_viewers(cluster, 1, 1)
    owner.type(b"stty size\n")
    owner.expect(b"24 80")
    assert not (work / "typed").exists()


@pytest.mark.parametrize("options", [(), ("--read-only",)], ids=["writer", "read-only"])
def test_a_viewer_that_lags_slows_nobody_and_is_repainted(clusters, options):
    cluster = clusters().up(node__ring="256K")
    leader, _ = open_shell(cluster)
    laggard = join(cluster, *options)
    with stopped(laggard.client.pid):
        leader.type(b"printf '\\033[?1002h'; seq -f 'n%g' 200000; echo the' 'end\n")
        assert re.findall(rb"n(\d+)\r", leader.expect(b"the end")) == [b"%d" % n for n in range(1, 200_001)]
    shown = laggard.expect(b"the end")
    assert b"n200000" in shown and b"n100000" not in shown
    leader.type(b"echo $((6 * 7000))\n")
    shown += laggard.expect(b"42000")
    assert shown.rfind(b"\x1b[?1002h") > shown.rfind(b"\x1b[?1002l")
