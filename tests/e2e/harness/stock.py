"""Runs programs other than berth, such as the stock ssh tools, as a cluster's user and with its clean-up."""

import copy


def tools(cluster):
    """Like `cluster`, but the first argument of each command is the program."""
    found = copy.copy(cluster)
    found.binary = "env"
    return found


def ssh_config(cluster):
    """A file with what `berth ssh-config` prints."""
    path = cluster.work / "ssh_config"
    path.write_text(cluster.run("ssh-config") + "\n")
    return path
