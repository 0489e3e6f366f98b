"""Writes the figures out: as text, as Markdown and as JSON."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import asdict

from .figures import HEADINGS, Section, Table, Target, number

Cells = list[list[str]]


def table_cells(table: Table) -> Cells:
    figures = dict.fromkeys(figure for row in table.rows.values() for figure in row)
    body = [[name, *(number(row[f]) if f in row else "" for f in figures)] for name, row in table.rows.items()]
    return [[table.title, *(HEADINGS[figure] for figure in figures)], *body]


def target_cells(targets: Iterable[Target]) -> Cells:
    cells = [["Target", "wanted", "measured", "verdict"]]
    for target in targets:
        measured = "" if target.value is None else number(target.value) + target.unit
        cells.append([target.what, f"{target.relation} {number(target.bound)}{target.unit}", measured, target.verdict])
    return cells


def all_cells(section: Section) -> Iterator[Cells]:
    yield from map(table_cells, section.tables)
    if section.targets:
        yield target_cells(section.targets)


def aligned(cells: Cells) -> str:
    first, *others = (max(map(len, column)) for column in zip(*cells, strict=True))
    return "\n".join("  ".join([name.ljust(first), *map(str.rjust, rest, others)]).rstrip() for name, *rest in cells)


def piped(cells: Cells) -> str:
    rule = ["---", *["--:"] * (len(cells[0]) - 1)]
    return "\n".join(f"| {' | '.join(row)} |" for row in [cells[0], rule, *cells[1:]])


def preamble(about: dict[str, str]) -> str:
    return "; ".join(f"{key}: {value}" for key, value in about.items())


def failure(section: Section) -> list[str]:
    return [f"The part {section.title} FAILED. {section.failure}"] if section.failure else []


def text(section: Section) -> str:
    heading = f"\n== {section.title} ({section.seconds:.0f} s)"
    return "\n\n".join([heading, *failure(section), *map(aligned, all_cells(section))])


def summary(sections: dict[str, Section]) -> str:
    targets = [target for section in sections.values() for target in section.targets]
    verdicts = [target.verdict for target in targets]
    counts = ", ".join(f"{verdicts.count(word)} {word.lower()}" for word in ("met", "MISSED", "not measured"))
    failures = [line for section in sections.values() for line in failure(section)]
    table = [aligned(target_cells(targets))] if len(sections) > 1 else []
    return "\n\n".join([f"\n== Targets: {counts}", *table, *failures])


def markdown(about: dict[str, str], sections: dict[str, Section]) -> str:
    blocks = [preamble(about)]
    for section in sections.values():
        blocks += [f"### {section.title}", *failure(section), *map(piped, all_cells(section))]
    return "\n\n".join(blocks) + "\n"


def as_json(about: dict[str, str], sections: dict[str, Section]) -> str:
    parts = {
        name: asdict(section) | {"targets": [asdict(one) | {"verdict": one.verdict} for one in section.targets]}
        for name, section in sections.items()
    }
    return json.dumps({"about": about, "parts": parts}, indent=2, ensure_ascii=False) + "\n"
