"""Measures a remote terminal from the outside, as a person meets it.

Each probe is given the command that opens a terminal, and appends the path of a small shell script to it.

- open: from starting the command to the script's first word; the median of three.
- echo: 1,000 keystrokes a millisecond apart, through `cat` on a raw terminal; on a slow path, 3 s of them and at
  least 50.
- bulk: 32 MiB of coloured log lines, read as fast as they come.
- interrupt: a flood onto a screen that draws 2 MiB/s; after 2 s, the time from Ctrl-C until it is seen to end.
- download: the log eight times over on a pipe, from its first byte to its end.
"""

import os
import select
import statistics
import time
from collections.abc import Callable, Iterable

from .figures import Row, medians
from .settings import Settings
from .stage import Command, Stage
from .terminal import SILENCE_S, Terminal

MIB = 1 << 20
SLOW_SCREEN_BYTES_PER_S = 2 * MIB
DOWNLOAD_COPIES = 8
PROGRAMS = {
    "open": "echo READY; exec sleep 60",
    "echo": "stty raw -echo; echo READY; exec cat",
    "bulk": 'stty raw -echo; echo READY; head -c1 >/dev/null; cat "${0%/*}/log"; echo FINISHED; exec sleep 60',
    "flood": "trap 'echo STOPPED; exec sleep 60' INT; echo READY; while :; do cat \"${0%/*}/log\"; done",
}

Probe = Callable[[Command], Row]


class Probes:
    def __init__(self, stage: Stage, settings: Settings, longest_bulk_s: float = 60) -> None:
        self.stage, self.folder, self.longest_bulk_s = stage, stage.within("programs").folder, longest_bulk_s
        self.keystrokes = settings.scaled(1000, at_least=20)
        for name, body in PROGRAMS.items():
            (self.folder / name).write_text(f"#!/bin/sh\n{body}\n")
            (self.folder / name).chmod(0o755)
        lines = (
            f"step {i:6d} \x1b[32mloss\x1b[0m {1 / (i + 1):.8f} lr 3.0e-04 tokens/s {i * 7919 % 99991:5d}\r\n"
            for i in range(20000)
        )
        self.log_size = (self.folder / "log").write_bytes("".join(lines).encode()[:MIB] * settings.scaled(32))

    def open(self, command: Command) -> Row:
        times = []
        for _ in range(3):
            start = time.perf_counter()
            with Terminal(command(self.folder / "open")) as terminal:
                terminal.expect(b"READY")
                times.append((time.perf_counter() - start) * 1e3)
        return {"open_ms": statistics.median(times)}

    def echo(self, command: Command) -> Row:
        times = []
        with Terminal(command(self.folder / "echo")) as terminal:
            terminal.expect(b"READY")
            terminal.drain()
            for i in range(self.keystrokes):
                key = b"wxyz"[i % 4 :][:1]
                start = time.perf_counter()
                terminal.type(key)
                terminal.expect(key)
                times.append((time.perf_counter() - start) * 1e6)
                time.sleep(0.001)
                if len(times) >= 50 and sum(times) > 3e6:
                    break
        times.sort()
        return {"echo_p50_us": times[len(times) // 2], "echo_p99_us": times[len(times) * 99 // 100]}

    def bulk(self, command: Command) -> Row:
        with Terminal(command(self.folder / "bulk")) as terminal:
            terminal.expect(b"READY")
            terminal.drain()
            start = time.perf_counter()
            terminal.type(b"g")
            is_whole, delivered = terminal.watch(b"FINISHED", self.longest_bulk_s)
            seconds = time.perf_counter() - start
        if is_whole and delivered < self.log_size:
            raise RuntimeError(f"{command.argv[0]} delivered {delivered} of {self.log_size} bytes")
        return {"bulk_mib_s": delivered / MIB / seconds}

    def interrupt(self, command: Command) -> Row:
        with Terminal(command(self.folder / "flood")) as terminal:
            terminal.expect(b"READY")
            terminal.watch(b"STOPPED", 2, SLOW_SCREEN_BYTES_PER_S)
            start = time.perf_counter()
            terminal.type(b"\x03")
            terminal.expect(b"STOPPED", SLOW_SCREEN_BYTES_PER_S)
            return {"interrupt_ms": (time.perf_counter() - start) * 1e3}

    def download(self, command: Command) -> Row:
        with self.stage.within("download") as stage:
            process = stage.start("download", command("cat", *[self.folder / "log"] * DOWNLOAD_COPIES), piped=True)
            assert process.stdout
            pipe = process.stdout.fileno()

            def read() -> int:
                if not select.select([pipe], [], [], SILENCE_S)[0]:
                    raise TimeoutError(f"no output for {SILENCE_S} s")
                return len(os.read(pipe, 1 << 16))

            first, start = read(), time.perf_counter()
            total, wanted = first, self.log_size * DOWNLOAD_COPIES
            while total < wanted and (length := read()):
                total += length
            seconds = time.perf_counter() - start
            if total != wanted:
                raise RuntimeError(f"{command.argv[0]} delivered {total} of {wanted} bytes")
        return {"download_mib_s": (total - first) / MIB / seconds}

    def whole_session(self, command: Command) -> Row:
        times = []
        for _ in range(3):
            start = time.perf_counter()
            command("true").output()
            times.append((time.perf_counter() - start) * 1e3)
        return {"session_ms": statistics.median(times)}


def in_turns(rounds: int, probes: Iterable[Probe], commands: dict[str, Command]) -> dict[str, Row]:
    """The commands take turns at each probe, so that a slow minute of the machine falls on all of them."""
    samples: dict[str, list[Row]] = {name: [] for name in commands}
    for probe in [*probes] * rounds:
        for name, command in commands.items():
            samples[name].append(probe(command))
    return {name: medians(rows) for name, rows in samples.items()}
