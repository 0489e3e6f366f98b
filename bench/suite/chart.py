"""Draws the loopback figures as an SVG. It brings its own background, so it reads on any page."""

from html import escape

from .figures import Table, number

PANELS = [
    ("open_ms", "Open a terminal", "ms", "shorter"),
    ("echo_p50_us", "Echo a keystroke", "µs", "shorter"),
    ("interrupt_ms", "Ctrl-C under a flood", "ms", "shorter"),
    ("bulk_mib_s", "Bulk output", "MiB/s", "longer"),
]
MARGIN, GAP, PANEL_WIDTH, NAME_WIDTH, LONGEST_BAR, ROW = 28, 36, 394, 112, 200, 26
STYLE = """
svg { font: 13px -apple-system, "Segoe UI", "Noto Sans", Helvetica, Arial, sans-serif }
.card { fill: #ffffff; stroke: #d1d9e0 }
text { fill: #1f2328 }
.title { font-size: 15px; font-weight: 600 }
.note { fill: #59636e; font-size: 12px; font-weight: 400 }
.bar { fill: #afb8c1 }
.ours { fill: #0969da; font-weight: 700 }
@media (prefers-color-scheme: dark) {
  .card { fill: #0d1117; stroke: #3d444d }
  text { fill: #e6edf3 }
  .note { fill: #9198a1 }
  .bar { fill: #545d68 }
  .ours { fill: #4493f8 }
}
"""


def panel(table: Table, figure: str, title: str, unit: str, better: str) -> list[str]:
    largest = max(row[figure] for row in table.rows.values())
    shapes = [f'<text class="title" y="14">{title}<tspan class="note" dx="10">{better} is better</tspan></text>']
    for index, (name, row) in enumerate(table.rows.items()):
        y, length = 30 + index * ROW, max(2, row[figure] / largest * LONGEST_BAR)
        ours = "ours" if name.startswith("berth") else ""
        shapes += [
            f'<text class="{ours}" y="{y + 13}">{escape(name)}</text>',
            f'<rect class="{ours or "bar"}" x="{NAME_WIDTH}" y="{y}" width="{length:.1f}" height="17" rx="3"/>',
            f'<text class="{ours}" x="{NAME_WIDTH + length + 8:.1f}" y="{y + 13}">{number(row[figure])} {unit}</text>',
        ]
    return shapes


def draw(table: Table, about: dict[str, str]) -> str:
    step = 30 + len(table.rows) * ROW + 22
    width, height = 2 * (MARGIN + PANEL_WIDTH) + GAP, 2 * (MARGIN + step) + 6
    shapes = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}">',
        f"<title>{escape(', '.join(table.rows))}: open, echo, Ctrl-C and bulk output on loopback</title>",
        f"<style>{STYLE}</style>",
        f'<rect class="card" x="0.5" y="0.5" width="{width - 1}" height="{height - 1}" rx="10"/>',
    ]
    for index, arguments in enumerate(PANELS):
        x, y = MARGIN + index % 2 * (PANEL_WIDTH + GAP), MARGIN + index // 2 * step
        shapes += [f'<g transform="translate({x} {y})">', *panel(table, *arguments), "</g>"]
    scale = "" if about["scale"] == "1" else f", at {about['scale']} of the full size"
    rounds = "One round" if about["rounds"] == "1" else f"Median of {about['rounds']} rounds"
    note = f"Loopback, {about['cores']} cores of {about['processor']}. {rounds}{scale}."
    shapes += [f'<text class="note" x="{MARGIN}" y="{height - MARGIN + 4}">{escape(note)}</text>', "</svg>"]
    return "\n".join(shapes) + "\n"
