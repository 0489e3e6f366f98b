"""A controller and an agent, with default settings."""

import http.client
import json
from collections.abc import Sequence

from ..settings import Settings
from ..stage import Command, Stage, free_ports, wait_for


class Controller:
    def __init__(
        self,
        stage: Stage,
        settings: Settings,
        host: str = "127.0.0.1",
        keys: Sequence[str] = (),
        inherited: dict[str, str] | None = None,
    ) -> None:
        self.stage, self.settings, [port] = stage.within("berth"), settings, free_ports(1)
        self.address, home = f"{host}:{port}", self.stage.folder
        variables = {"BERTH_HOME": str(home), "HOME": str(home)} | (inherited or {})
        self.local = Command([str(settings.binaries / "berth")], variables)
        # Plain HTTP is for loopback and proxies, and /metrics is asked for from the controller's own address.
        sets = [f"--set={key}" for key in [*keys, f"http.proxies=['{host}']"]]
        self.daemon = self.local("controller", "--state-dir", home, "--listen", self.address, *sets)
        self.start()
        self.token = self.local("token", "create").output()
        self.berth = Command(self.local.argv, variables | {"BERTH_URL": self.address, "BERTH_TOKEN": self.token})

    def start(self) -> None:
        self.process = self.stage.start("controller", self.daemon)
        wait_for("the controller", lambda: self.get("/healthz"))

    def get(self, path: str, token: str = "") -> str:
        connection = http.client.HTTPConnection(self.address, timeout=60)
        try:
            connection.request("GET", path, headers={"Authorization": f"Bearer {token}"})
            answer = connection.getresponse()
            if answer.status != 200:
                raise RuntimeError(f"{path} answered {answer.status}")
            return answer.read().decode()
        finally:
            connection.close()

    def metrics(self) -> dict[str, float]:
        lines = (line.rpartition(" ") for line in self.get("/metrics", self.token).splitlines())
        return {series: float(value) for series, _, value in lines if series.startswith("berth_")}

    def join_token(self) -> str:
        return self.berth("node", "join-token").output()

    def load(self, *arguments: object, token: str | None = None) -> Command:
        variables = {"BERTH_URL": self.address, "BERTH_TOKEN": token or self.token}
        return Command([str(self.settings.binaries / "berth-load")], variables)(*arguments)


class Cluster:
    """One node, with a session to attach to."""

    def __init__(self, stage: Stage, settings: Settings, host: str = "127.0.0.1") -> None:
        self.controller = controller = Controller(stage, settings, host)
        self.berth, stage = controller.berth, controller.stage
        agent = Command(controller.local.argv, {"BERTH_JOIN_TOKEN": controller.join_token()})
        agent = agent("agent", "--state-dir", stage.folder / "n1", "--name", "n1", "--controller", controller.address)
        self.keeper = stage.start("agent", agent("--set", "policy.allow_uids=[0]")).pid
        wait_for("the agent", lambda: controller.metrics()['berth_nodes{state="up"}'])
        stage.callback(self.cancel_all)
        self.session = self.berth("session", "--detach").output()
        self.attach = self.berth("attach", self.session, "--")
        self.launch = self.berth("launch", self.session, "--")

    def cancel_all(self) -> None:
        """Sandboxes outlive their agent by design, and their cgroups and scratch with them."""
        if self.controller.process.poll() is not None:
            self.controller.start()
        if ids := [session["id"] for session in json.loads(self.berth("list", "-o", "json").output())["items"]]:
            self.berth("cancel", "--wait", *ids).output()
