"""What a new user does first."""

import pytest
from harness.machine import FIRST


@pytest.mark.parametrize("user", [None, pytest.param(FIRST, marks=pytest.mark.root)], ids=["own", "ordinary"])
def test_one_command_gives_a_shell(clusters, user):
    cluster = clusters(user)
    terminal = cluster.terminal("session", "--local")
    terminal.expect(b"Session 1 on n1")
    terminal.type(b'echo "$(id -un) is in $BERTH_SESSION_ID"; exit 3\n')
    terminal.expect(f"{cluster.name} is in 1".encode())
    assert terminal.finish() == 3
    assert (cluster.show(1)["state"], cluster.show(1)["exit_code"]) == ("failed", 3)
