"""Hosts that are network namespaces, on a switch in one more. It needs root, and leaves the machine's network alone."""

import os
import subprocess


class Namespace:
    """Lives while its descriptor is open or a process is in it, so not even a killed test leaves one behind."""

    def __init__(self):
        holder = ["unshare", "--net", "sh", "-c", "echo; read _"]
        with subprocess.Popen(holder, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
            assert process.stdout.readline(), "cannot make a network namespace"
            self.fd = os.open(f"/proc/{process.pid}/ns/net", os.O_RDONLY)
        self.path = f"/proc/{os.getpid()}/fd/{self.fd}"
        # For `Cluster.prefix`.
        self.prefix = ["nsenter", f"--net={self.path}"]

    def ip(self, *commands):
        subprocess.run([*self.prefix, "ip", "-batch", "-"], input="\n".join(commands), text=True, check=True)

    def nft(self, rules):
        subprocess.run([*self.prefix, "nft", "-f", "-"], input=rules, text=True, check=True)


class Host(Namespace):
    def __init__(self, network):
        super().__init__()
        self.network, self.address, self.loss = network, network.new_address(), 0
        port = f"port{len(network.hosts)}"
        network.switch.ip(
            f"link add {port} type veth peer name eth0 netns {self.path}", f"link set {port} master switch up"
        )
        self.ip("link set lo up", f"address add {self.address}/16 dev eth0", "link set eth0 up")

    def lose(self, percent):
        """Drops that share of the packets to and from this host. Their senders are not told."""
        self.loss = percent
        self.network.apply()

    def partition(self):
        self.lose(100)

    def heal(self):
        self.lose(0)

    def move(self):
        """Takes a new address, and loses the old one."""
        old, self.address = self.address, self.network.new_address()
        self.ip(f"address del {old}/16 dev eth0", f"address add {self.address}/16 dev eth0")
        if self.loss:
            self.network.apply()


class Network:
    """A context manager. `network.host()` adds a host."""

    def __init__(self):
        self.switch, self.hosts, self.addresses = Namespace(), [], 0
        self.switch.ip("link add switch type bridge", "link set switch up")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for namespace in (*self.hosts, self.switch):
            os.close(namespace.fd)

    def new_address(self):
        self.addresses += 1
        return f"10.77.{self.addresses // 250}.{self.addresses % 250 + 1}"

    def host(self):
        self.hosts.append(Host(self))
        return self.hosts[-1]

    def apply(self):
        """Packets are dropped where they arrive: dropped on their way out, they would fail the sender's call."""
        for host in self.hosts:
            rules = "".join(
                f"iifname eth0 {'' if lossy is host else f'ip saddr {lossy.address}'} "
                f"numgen random mod 100 <= {lossy.loss - 1} drop\n"
                for lossy in self.hosts
                if lossy.loss
            )
            host.nft(f"flush ruleset\ntable ip faults {{ chain in {{ type filter hook input priority 0\n{rules}}}\n}}")
