"""Draw the charts of repair reads from what `piggyfs codes --json` counts.

Usage: charts.py PIGGYFS OUTPUT-DIRECTORY
"""

import json
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from statistics import mean
from typing import Optional

Shape = tuple[int, int]
Reads = dict[tuple[str, int], list[float]]  # (code, alpha): each node's share of Reed-Solomon's

PLOT_SHAPES = [(2, 2), (4, 2), (6, 2), (6, 3), (8, 3), (10, 3), (8, 4), (10, 4), (12, 4), (16, 4)]
BAR_DEFAULTS = {(4, 2): ("pb-all", 8), (6, 3): ("pb-radix", 9), (10, 4): ("pb-radix", 16)}
INK, GRID, GREY, BLUE, RED = "#24292f", "#e3e6ea", "#8c959f", "#0072b2", "#d55e00"


@dataclass(frozen=True)
class Series:
    code: str
    label: str
    colour: str
    marker: str  # A path, drawn from the point.
    alpha: Optional[Callable[[int], int]] = None  # Of r. None for a code that has only one.


CIRCLE = "m-4 0a4 4 0 1 0 8 0a4 4 0 1 0-8 0"
SERIES = [
    Series("rotated-rs", "rotated-rs:8", GREY, "m-5-5h10v10h-10z", lambda r: 8),
    Series("evenodd", "evenodd", "#cc79a7", "m-4-4l8 8m0-8l-8 8"),
    Series("rdp", "rdp", "#7b4fa3", "m-5 0h10m-5-5v10"),
    Series("pb1", "pb1:8", BLUE, CIRCLE, lambda r: 8),
    Series("pb2", "pb2:4(2r-3)", "#009e73", "m0-5l5 5-5 5-5-5z", lambda r: 4 * (2 * r - 3)),
    Series("pb3", "pb3:16", "#e69f00", "m0-4.5l4 7.5h-8z", lambda r: 16),
    Series("pb-all", "pb-all:8", RED, CIRCLE, lambda r: 8),
    Series("pb-radix", "pb-radix:r²", RED, "m0 5l5-9h-10z", lambda r: r * r),
]


def count_reads(piggyfs: str, shape: Shape) -> Reads:
    k, r = shape
    command = [piggyfs, "codes", "--json", "--data", str(k), "--parity", str(r)]
    rows = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    return {(row["name"], row["alpha"]): [n / (k * row["alpha"]) for n in row["reads_per_node"]]
            for row in rows}


def shares(reads: Reads, series: Series, r: int) -> Optional[list[float]]:
    return next((nodes for (code, alpha), nodes in reads.items()
                 if code == series.code and (not series.alpha or alpha == series.alpha(r))), None)


def cut_set_bound(shape: Shape) -> float:
    k, r = shape
    return (k + r - 1) / (r * k)


class Picture:
    def __init__(self, width: int, height: int, title: str) -> None:
        self.parts = [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
            f'viewBox="0 0 {width} {height}" font-family="Helvetica, Arial, sans-serif" '
            f'font-size="12" fill="{INK}" role="img">',
            f"<title>{title}</title>"]
        self.box(0, 0, width, height, "#fff")
        self.text(16, 26, title, "start", 'font-size="15" font-weight="bold"')

    def text(self, x: float, y: float, words: str, anchor: str = "middle", more: str = "") -> None:
        attributes = f'x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}" {more}'.rstrip()
        self.parts.append(f"<text {attributes}>{words}</text>")

    def box(self, x: float, y: float, width: float, height: float, colour: str) -> None:
        self.parts.append(f'<rect x="{x:.1f}" y="{y:.1f}" width="{width:.1f}" '
                          f'height="{height:.1f}" fill="{colour}"/>')

    def line(self, points: list[tuple[float, float]], colour: str, dashed: bool = False) -> None:
        path = " ".join(f"{x:.1f},{y:.1f}" for x, y in points)
        dashes = ' stroke-dasharray="4 3"' if dashed else ""
        self.parts.append(
            f'<polyline points="{path}" fill="none" stroke="{colour}" stroke-width="1.3"{dashes}/>')

    def marker(self, x: float, y: float, series: Series) -> None:
        fill = series.colour if series.colour == RED else "none"
        self.parts.append(f'<path d="M{x:.1f} {y:.1f}{series.marker}" fill="{fill}" '
                          f'stroke="{series.colour}" stroke-width="1.5"/>')

    def save(self, path: Path) -> None:
        path.write_text("\n".join(self.parts) + "\n</svg>\n", encoding="utf-8")


def draw_panel(picture: Picture, left: int, title: str, nodes: Callable[[int], slice],
               reads: dict[Shape, Reads]) -> None:
    """Shapes with the same r are joined by a line."""
    width, top, bottom = 290, 104, 384

    def at(shape: Shape, share: float) -> tuple[float, float]:
        x = left + (PLOT_SHAPES.index(shape) + 0.5) * width / len(PLOT_SHAPES)
        return x, top + (1 - share) / 0.8 * (bottom - top)

    picture.text(left + width / 2, top - 16, title, more='font-weight="bold"')
    for percent in range(20, 101, 10):
        y = at(PLOT_SHAPES[0], percent / 100)[1]
        picture.line([(left, y), (left + width, y)], GRID)
        picture.text(left - 5, y + 4, f"{percent}%", "end", 'font-size="11"')
    for shape in PLOT_SHAPES:
        picture.text(at(shape, 0)[0], bottom + 16, f"{shape[0]}+{shape[1]}", more='font-size="9"')
    picture.text(left + width / 2, bottom + 34, "data + parity shards")

    for r in sorted({r for _, r in PLOT_SHAPES}):
        shapes = [shape for shape in PLOT_SHAPES if shape[1] == r]
        picture.line([at(shape, cut_set_bound(shape)) for shape in shapes], INK, dashed=True)
        for series in SERIES:
            points = [at(shape, mean(found[nodes(shape[0])]))
                      for shape in shapes if (found := shares(reads[shape], series, r))]
            if points:
                picture.line(points, series.colour)
            for x, y in points:
                picture.marker(x, y, series)


def draw_comparison(reads: dict[Shape, Reads]) -> Picture:
    picture = Picture(1050, 432, "Average reads to repair one node, as a share of Reed-Solomon's")
    x = 24
    for series in SERIES:
        picture.marker(x, 50, series)
        picture.text(x + 11, 54, series.label, "start")
        x += 44 + 6 * len(series.label)
    picture.line([(x - 5, 50), (x + 20, 50)], INK, dashed=True)
    picture.text(x + 26, 54, "cut-set bound", "start")
    draw_panel(picture, 52, "Data nodes", lambda k: slice(k), reads)
    draw_panel(picture, 398, "Parity nodes", lambda k: slice(k, None), reads)
    draw_panel(picture, 744, "All nodes", lambda k: slice(None), reads)
    return picture


def draw_bars(reads: dict[Shape, Reads]) -> Picture:
    picture = Picture(640, 290, "What is read to rebuild a lost disk")
    for group, (shape, (default, its_alpha)) in enumerate(BAR_DEFAULTS.items()):
        bars = [("rs", 1, "Reed-Solomon", GREY), ("pb1", 8, "design 1, pb1:8", BLUE),
                (default, its_alpha, f"default, {default}:{its_alpha}", RED)]
        top = 48 + 80 * group
        picture.text(16, top + 35, f"{shape[0]}+{shape[1]}", "start",
                     'font-size="14" font-weight="bold"')
        for row, (code, alpha, label, colour) in enumerate(bars):
            share, y = mean(reads[shape][code, alpha]), top + 21 * row
            picture.text(186, y + 13, label, "end")
            picture.box(194, y, 380 * share, 18, colour)
            picture.text(200 + 380 * share, y + 13, f"{100 * share:.3g}%", "start")
    return picture


def main() -> None:
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    reads = {shape: count_reads(sys.argv[1], shape) for shape in PLOT_SHAPES}
    draw_comparison(reads).save(Path(sys.argv[2], "comparison.svg"))
    draw_bars(reads).save(Path(sys.argv[2], "reads.svg"))


if __name__ == "__main__":
    main()
