"""A controller, a node and a user's laptop, each on a host of its own."""

from .faults import kill, logged, running_mux
from .waiting import until


class Site:
    def __init__(self, clusters, network, **settings):
        """`clusters` is the fixture; settings are written as for `Cluster.up`."""
        self.head_host, self.node_host, self.laptop_host = hosts = [network.host() for _ in range(3)]
        self.laptop, self.node, self.head = clusters(), clusters(), clusters()
        for cluster, host in zip((self.head, self.node, self.laptop), hosts, strict=True):
            cluster.prefix = host.prefix
            cluster.home.mkdir(mode=0o700)
        settings = {"timeouts__grace": "2s", "policy__allow_uids": "[0]"} | settings
        self.settings = [f"--set={key.replace('__', '.')}={value}" for key, value in settings.items()]
        self.address = f"{self.head_host.address}:7411"
        self.start_controller()
        until(lambda: self.head.attempt("nodes")[0] == 0, "the controller")
        self.laptop.env |= {"BERTH_URL": self.address, "BERTH_TOKEN": self.head.run("token", "create")}
        joining = ("--name", "n1", "--controller", self.address, "--join", self.head.run("node", "join-token"))
        self.keeper = self._start(self.node, "agent", *joining)
        until(lambda: [node["state"] for node in self.head.json("nodes")["items"]] == ["up"], "the node")

    def _start(self, cluster, daemon, *arguments):
        with open(cluster.home / f"{daemon}.log", "ab") as log:
            return cluster.start(
                daemon, "--state-dir", cluster.home, *arguments, *self.settings, stdout=log, stderr=log
            )

    def start_controller(self):
        self.controller = self._start(self.head, "controller", "--listen", self.address)

    def kill_controller(self):
        assert self.controller.poll() is None
        self.controller.kill()
        self.controller.wait()

    def kill_mux(self):
        kill(running_mux(self.node.home))

    def agent_said(self, event):
        return logged(self.node.home / "agent.log", event)
