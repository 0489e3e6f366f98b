"""A private Slurm of two nodes, on loopback. n1 has a feature and a GPU; jobs of `urgent` preempt those of `main`."""

import socket
import subprocess

from .servers import free_port
from .waiting import PATIENCE, until

CONFIGURATION = """\
ClusterName=local
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmUser=root
AuthInfo=socket={folder}/munge.sock
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/%n.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
ReturnToService=2
MessageTimeout=4
KillWait=5
DefMemPerCPU=100
GresTypes=gpu
PreemptType=preempt/partition_prio
PreemptMode=CANCEL
NodeName=DEFAULT CPUs=8 RealMemory=4000
NodeName=n1 NodeHostname={host} NodeAddr=127.0.0.1 Port={ports[1]} Features=GH200 Gres=gpu:1
NodeName=n2 NodeHostname={host} NodeAddr=127.0.0.1 Port={ports[2]}
PartitionName=main Nodes=n1,n2 Default=YES State=UP
PartitionName=urgent Nodes=n1,n2 State=UP PriorityTier=2
"""


class Slurm:
    def __init__(self, folder):
        self.folder, self.daemons = folder, {}
        self.env = {"SLURM_CONF": str(folder / "slurm.conf"), "PATH": "/usr/bin:/bin:/usr/sbin:/sbin"}
        for name in ("state", "n1", "n2"):
            (folder / name).mkdir(parents=True)
        host, ports = socket.gethostname().split(".")[0], [free_port() for _ in range(3)]
        (folder / "slurm.conf").write_text(CONFIGURATION.format(host=host, ports=ports, folder=folder))
        (folder / "gres.conf").write_text("NodeName=n1 Name=gpu File=/dev/full\n")

    def start(self):
        folder = self.folder
        self("mungekey", "--create", "--keyfile", folder / "munge.key")
        files = {"key-file": "munge.key", "socket": "munge.sock", "pid-file": "munged.pid", "seed-file": "munge.seed"}
        self._start("munged", "munged", "-F", "--force", *(f"--{flag}={folder / name}" for flag, name in files.items()))
        until((folder / "munge.sock").exists, "munged")
        self._start("slurmctld", "slurmctld", "-D", "-c")
        # Jobs thus differ from the tests' own processes in their namespaces.
        for node in ("n1", "n2"):
            self._start(node, "unshare", "--mount", "slurmd", "-D", "-N", node)
        self.wait_until_idle()

    def _start(self, name, *argv):
        with open(self.folder / f"{name}.log", "ab") as log:
            self.daemons[name] = subprocess.Popen(
                argv, env=self.env, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True
            )

    def __call__(self, *argv, user=None):
        """Runs one of Slurm's commands, which must succeed; returns what it prints."""
        become = ["setpriv", f"--reuid={user.uid}", f"--regid={user.uid}", "--init-groups"] if user else []
        argv = [*become, *map(str, argv)]
        done = subprocess.run(argv, env=self.env, cwd="/", input="", capture_output=True, text=True, timeout=PATIENCE)
        assert done.returncode == 0, f"{argv}: {done.stderr}"
        return done.stdout.strip()

    def job(self, *options, user=None, wait=True, script="exec sleep 600"):
        """A job that berth knows nothing of."""
        job = self("sbatch", "--parsable", "--output=/dev/null", *options, "--wrap", script, user=user)
        if wait:
            until(lambda: self.field(job, "State") == "RUNNING", f"job {job} to run")
        return int(job)

    def field(self, job, name):
        return self("squeue", "--noheader", "--states=all", f"--jobs={job}", f"--Format={name}:")

    def steps(self):
        return self("squeue", "--steps", "--noheader", "--format=%j").split()

    def live_jobs(self):
        return [int(job) for job in self("squeue", "--noheader", "--format=%A").split()]

    def wait_until_idle(self):
        until(lambda: self("sinfo", "-h", "-p", "main", "-t", "idle", "-o", "%D") == "2", lambda: self("sinfo"))

    def clear(self):
        if jobs := self.live_jobs():
            self("scancel", "--quiet", *jobs)
        until(lambda: not self.live_jobs(), lambda: self("squeue"))

    def close(self):
        for daemon in reversed(self.daemons.values()):
            daemon.terminate()
        for daemon in self.daemons.values():
            daemon.wait(PATIENCE)
