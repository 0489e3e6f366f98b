"""Two terminals in one Slurm job.

berth submits the job. `berth attach` and `srun --overlap --pty` into that same job then take turns at the probes open,
echo, bulk and interrupt. Each figure is the median over the rounds.
"""

import json

from ..figures import Section, Table, Target
from ..peers.berth import Controller
from ..peers.slurm import Slurm
from ..probes import Probes, in_turns
from ..settings import Settings
from ..stage import Stage

TITLE, BERTH, SRUN = "In a Slurm job", "berth attach", "srun --pty"


def run(stage: Stage, settings: Settings) -> Section:
    if "srun" not in settings.peers:
        return Section(TITLE)
    probes, slurm = Probes(stage, settings), Slurm(stage)
    keys = ["vcluster.interactive.backend=slurm"]
    controller = Controller(stage, settings, keys=keys, inherited=slurm.srun.variables)
    berth = controller.berth
    session = berth("session", "--detach", "--mem=1G").output()
    controller.stage.callback(lambda: berth("cancel", "--wait", session).output())
    job = json.loads(berth("show", session, "-o", "json").output())["slurm_job"]
    terminals = {BERTH: berth("attach", session, "--"), SRUN: slurm.srun("--jobid", job, "--overlap", "--pty")}
    four = [probes.open, probes.echo, probes.bulk, probes.interrupt]
    table = Table("A terminal", in_turns(settings.rounds, four, terminals))
    return Section(TITLE, [table], [Target("Open in a job, against srun", table.ratio("open_ms", BERTH, SRUN), "≤", 1)])
