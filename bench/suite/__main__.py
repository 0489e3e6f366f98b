"""Measures berth beside OpenSSH and Slurm, in turns, and says which of its targets are met.

Exits with 0 if every part could be measured, whether or not the targets are met.
"""

import argparse
import os
import shutil
import subprocess
import sys
import time
import traceback
from collections.abc import Callable
from pathlib import Path

from . import chart, machine, processes, report
from .figures import Section
from .parts import far, fleet, job, loopback, terminals
from .settings import PEERS, Settings
from .stage import Stage

ROOT = Path(__file__).resolve().parents[2]
FIGURES_BEGIN, FIGURES_END = "<!-- bench/run --publish writes from here -->", "<!-- to here -->"
PARTS: dict[str, Callable[[Stage, Settings], Section]] = {
    "loopback": loopback.run,
    "job": job.run,
    "far": far.run,
    "terminals": terminals.run,
    "fleet": fleet.run,
}


def some_of(known: list[str]) -> Callable[[str], list[str]]:
    def parse(text: str) -> list[str]:
        names = [name for name in text.split(",") if name]
        if unknown := set(names) - set(known):
            raise argparse.ArgumentTypeError(f"{min(unknown)} is none of {','.join(known)}")
        return names

    return parse


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="bench/run", description=__doc__)
    add = parser.add_argument
    add("--only", type=some_of([*PARTS]), default=[*PARTS], metavar="PART[,PART]", help=f"of {','.join(PARTS)}")
    add("--peers", type=some_of(PEERS), default=PEERS, metavar="PEER[,PEER]", help=f"of {','.join(PEERS)}, or ''")
    add("--rounds", type=int, default=3, metavar="N", help="each figure is the median over them (default: 3)")
    add("--scale", type=float, default=1.0, metavar="FRACTION", help="of the counts, sizes and waits (default: 1)")
    add("--binaries", type=Path, metavar="DIR", help="holds berth and berth-load; nothing is built")
    add("--out", type=Path, default=ROOT / "target/bench", metavar="DIR", help="(default: target/bench)")
    add("--publish", action="store_true", help="replace the figures in docs/performance.md, and its chart")
    arguments = parser.parse_args()
    if arguments.publish and (arguments.only, arguments.peers, arguments.scale) != ([*PARTS], PEERS, 1):
        parser.error("--publish needs every part and peer, at full scale")
    if arguments.rounds < 1 or not 0 < arguments.scale <= 1:
        parser.error("--rounds is at least 1, and --scale is above 0 and at most 1")
    for name in ("berth", "berth-load") if arguments.binaries else ():
        if not os.access(arguments.binaries / name, os.X_OK):
            parser.error(f"{arguments.binaries} has no {name}: `cargo build --release --workspace` builds both")
    if os.geteuid() != 0:
        parser.error("it needs root, for sshd, Slurm and network namespaces")
    return arguments


def install(peers: list[str]) -> None:
    packages = ["iproute2"]
    if {"ssh", "jump"} & set(peers):
        packages += ["openssh-client", "openssh-server"]
    if "srun" in peers:
        packages += ["munge", "slurm-client", "slurmctld", "slurmd"]
    subprocess.run([ROOT / "tests/packages", *packages], check=True)


def build() -> Path:
    subprocess.run(["cargo", "build", "--locked", "--release", "--workspace"], cwd=ROOT, check=True)
    return ROOT / os.environ.get("CARGO_TARGET_DIR", "target") / "release"


def publish(results: Path) -> None:
    page = ROOT / "docs/performance.md"
    before, _, rest = page.read_text().partition(FIGURES_BEGIN)
    figures = (results / "results.md").read_text()
    page.write_text(f"{before}{FIGURES_BEGIN}\n\n{figures}\n{rest[rest.index(FIGURES_END) :]}")
    shutil.copy(results / "chart.svg", page.with_suffix(".svg"))


def main() -> int:
    arguments = parse_arguments()
    install(arguments.peers)
    settings = Settings((arguments.binaries or build()).resolve(), arguments.peers, arguments.rounds, arguments.scale)
    processes.take_charge()
    about = machine.describe(settings)
    print(report.preamble(about), flush=True)
    arguments.out.mkdir(parents=True, exist_ok=True)
    sections: dict[str, Section] = {}
    for name in arguments.only:
        began = time.monotonic()
        try:
            with Stage.temporary() as stage:
                section = PARTS[name](stage, settings)
        except Exception as error:
            traceback.print_exc()
            section = Section(name, failure=f"{type(error).__name__}: {error}")
        finally:
            processes.end_descendants()
        section.seconds = time.monotonic() - began
        sections[name] = section
        print(report.text(section), flush=True)
        (arguments.out / "results.json").write_text(report.as_json(about, sections))
        (arguments.out / "results.md").write_text(report.markdown(about, sections))
        if name == "loopback" and not section.failure:
            (arguments.out / "chart.svg").write_text(chart.draw(section.tables[0], about))
    print(report.summary(sections), f"\nThe results are in {arguments.out}.", sep="\n")
    has_failed = any(section.failure for section in sections.values())
    if arguments.publish and not has_failed:
        publish(arguments.out)
    return has_failed


if __name__ == "__main__":
    sys.exit(main())
