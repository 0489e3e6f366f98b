"""A Slurm cluster of two nodes, with a running job to open terminals in."""

import socket

from ..stage import Command, Stage, free_ports, wait_for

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
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/%n.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SchedulerParameters=batch_sched_delay=0
SlurmdParameters=config_overrides
ReturnToService=2
NodeName=n1 NodeHostname={host} NodeAddr=127.0.0.1 Port={ports[1]} CPUs=8 RealMemory=4000
NodeName=n2 NodeHostname={host} NodeAddr=127.0.0.1 Port={ports[2]} CPUs=8 RealMemory=4000
PartitionName=main Nodes=n1,n2 Default=YES State=UP
"""


class Slurm:
    def __init__(self, stage: Stage) -> None:
        stage = stage.within("slurm")
        folder, host = stage.folder, socket.gethostname().split(".")[0]
        for name in ("state", "n1", "n2"):
            (folder / name).mkdir()
        (folder / "slurm.conf").write_text(CONFIGURATION.format(host=host, ports=free_ports(3), folder=folder))
        slurm = Command([], {"SLURM_CONF": str(folder / "slurm.conf")})
        slurm("mungekey", "--create", "--keyfile", folder / "munge.key").output()
        files = {"key-file": "munge.key", "socket": "munge.sock", "pid-file": "munged.pid", "seed-file": "munge.seed"}
        stage.start("munged", slurm("munged", "-F", "--force", *(f"--{k}={folder / v}" for k, v in files.items())))
        wait_for("munged", (folder / "munge.sock").exists)
        stage.start("daemons", slurm("slurmctld", "-D", "-c"))
        for node in ("n1", "n2"):
            stage.start("daemons", slurm("slurmd", "-D", "-N", node))
        wait_for("Slurm's nodes", lambda: slurm("sinfo", "-h", "-t", "idle", "-o", "%D").output() == "2")
        stage.callback(lambda: slurm("scancel", "--partition=main").output())
        job = slurm("sbatch", "--parsable", "--output=/dev/null", "--wrap", "exec sleep infinity").output()
        wait_for("Slurm's job", lambda: slurm("squeue", "-h", "-j", job, "-o", "%T").output() == "RUNNING")
        self.srun = slurm("srun")
        self.attach = self.srun("--jobid", job, "--overlap", "--pty")
