"""Several controllers on one PostgreSQL, with nodes and a user who know all their addresses."""

import shutil

from .api import Api
from .faults import logged
from .servers import free_port
from .waiting import until


def start_daemon(cluster, daemon, *arguments):
    cluster.home.mkdir(mode=0o700, exist_ok=True)
    with open(cluster.home / f"{daemon}.log", "ab") as log:
        return cluster.start(daemon, "--state-dir", cluster.home, *arguments, stdout=log, stderr=log)


class Controller:
    def __init__(self, cluster, settings, host=None):
        self.cluster, self.settings, self.host = cluster, settings, host
        self.address = f"{host.address}:7411" if host else f"127.0.0.1:{free_port()}"
        cluster.prefix = host.prefix if host else []
        cluster.home.mkdir(mode=0o700)

    def start(self):
        before = len(self.said("controller_started"))
        self.process = start_daemon(self.cluster, "controller", "--listen", self.address, *self.settings)
        until(lambda: self.process.poll() or len(self.said("controller_started")) > before, "the controller")
        assert self.process.poll() is None
        return self

    def kill(self):
        self.process.kill()
        self.process.wait()

    def said(self, event):
        log = self.cluster.home / "controller.log"
        return logged(log, event) if log.exists() else []


class Controllers:
    def __init__(self, clusters, postgres, count=3, network=None):
        """`clusters` is the fixture. With a `network`, each controller has a host, and all else is on PostgreSQL's."""
        self.clusters, self.postgres, self.user, self.nodes = clusters, postgres, clusters(), []
        self.settings = [f"--set=store.url={postgres.url}", f"--set=controller.shared_dir={self.user.work}/shared"]
        self.settings += ["--set=timeouts.grace=2s", "--set=policy.allow_uids=[0]"]
        self.all = [Controller(clusters(), self.settings, network and network.host()) for _ in range(count)]
        first = self.all[0].start()
        self.token = first.cluster.run("token", "create")
        for other in self.all[1:]:
            shutil.copy(first.cluster.home / "authority.json", other.cluster.home)
            other.start()
        self.addresses = ",".join(controller.address for controller in self.all)
        self.user.prefix = postgres.prefix
        self.user.env |= {"BERTH_URL": self.addresses, "BERTH_TOKEN": self.token}

    def add_node(self, addresses=None):
        node, name = self.clusters(), f"n{len(self.nodes) + 1}"
        node.prefix = self.postgres.prefix
        joining = ("--controller", addresses or self.addresses, "--join", self.user.run("node", "join-token"))
        start_daemon(node, "agent", "--name", name, f"--label=name={name}", *joining, *self.settings)
        self.nodes.append(node)
        until(self.are_nodes_up, "the node")

    def are_nodes_up(self):
        code, listed, _ = self.user.attempt("nodes", "-o", "json")
        return code == 0 and listed.replace(b" ", b"").count(b'"state":"up"') == len(self.nodes)

    def leader(self):
        """As the database has it; `None` after a resignation."""
        address = self.postgres.query("SELECT address FROM leader")
        return next((controller for controller in self.all if controller.address == address), None)

    def api(self, controller, token=None):
        return Api(f"http://{controller.address}", token or self.token)
