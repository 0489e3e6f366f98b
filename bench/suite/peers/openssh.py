"""An OpenSSH server, set up to be as fast as it can be."""

from pathlib import Path

from ..stage import Command, Stage, free_ports, wait_for

SERVER = """\
ListenAddress {host}:{port}
HostKey {folder}/host
AuthorizedKeysFile {folder}/user.pub
PidFile none
StrictModes no
UsePAM no
PasswordAuthentication no
MaxStartups 1000
# An empty home, so that no shell start-up file is timed.
SetEnv HOME={folder}/home
"""
CLIENT = """\
Host jump
  ProxyJump direct
Host *
  HostName {host}
  Port {port}
  IdentityFile {folder}/user
  UserKnownHostsFile {folder}/known_hosts
  # OpenSSH's fastest choices on current x86 processors.
  KexAlgorithms curve25519-sha256
  Ciphers aes128-gcm@openssh.com
  BatchMode yes
  LogLevel ERROR
"""


class OpenSsh:
    def __init__(self, stage: Stage, host: str = "127.0.0.1") -> None:
        stage, [port] = stage.within("ssh"), free_ports(1)
        folder = stage.folder
        # sshd's empty chroot, which its package leaves to the init system.
        Path("/run/sshd").mkdir(mode=0o755, exist_ok=True)
        (folder / "home").mkdir()
        for key in ("host", "user"):
            Command(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f"])(folder / key).output()
        (folder / "known_hosts").write_text(f"[{host}]:{port} {(folder / 'host.pub').read_text()}")
        for name, template in (("sshd_config", SERVER), ("ssh_config", CLIENT)):
            (folder / name).write_text(template.format(host=host, port=port, folder=folder))
        self.listener = stage.start("sshd", Command(["/usr/sbin/sshd", "-D", "-e", "-f"])(folder / "sshd_config")).pid
        ssh = Command(["ssh", "-F"])(folder / "ssh_config")
        self.direct, self.jump, self.pipes = ssh("-t", "direct"), ssh("-t", "jump"), ssh("-T", "direct")
        wait_for("sshd", lambda: self.pipes("echo", "up").output(), 20)
