"""What a run was asked for."""

from dataclasses import dataclass
from pathlib import Path

PEERS = ["local", "ssh", "jump", "srun"]


@dataclass(frozen=True)
class Settings:
    binaries: Path
    peers: list[str]
    rounds: int
    scale: float

    def scaled(self, full: int, at_least: int = 1) -> int:
        return max(at_least, round(full * self.scale))
