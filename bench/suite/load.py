"""A running berth-load, which answers each line on its stdin with a line of JSON."""

import json
import select
import subprocess
from collections.abc import Sequence
from typing import Any

from .stage import Command, Stage

PATIENCE_S = 300


class Load:
    def __init__(self, stage: Stage, name: str, command: Command, descriptors: Sequence[int] = ()) -> None:
        self.name = name
        self.process = stage.start(name, command, piped=True, descriptors=descriptors)
        assert self.process.stdin and self.process.stdout
        self.questions, self.answers = self.process.stdin, self.process.stdout
        stage.callback(self.close)

    def read(self) -> dict[str, Any]:
        if not select.select([self.answers], [], [], PATIENCE_S)[0]:
            raise TimeoutError(f"the {self.name} said nothing for {PATIENCE_S} s")
        if not (line := self.answers.readline()):
            raise EOFError(f"the {self.name} ended")
        return dict(json.loads(line))

    def ask(self) -> dict[str, Any]:
        self.questions.write(b"\n")
        return self.read()

    def close(self) -> None:
        self.questions.close()
        try:
            self.process.wait(12)
        except subprocess.TimeoutExpired:
            self.process.kill()
        self.answers.close()
