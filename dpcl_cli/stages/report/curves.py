"""Training curves: one chart for each metric, with a line for each version.

The charts hold only numbers. Titles and legends are left to the page, where any name is plain text.
"""

import io
from typing import NamedTuple

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from dpcl_cli.engine.training.metrics_log import Row, read_rows
from dpcl_cli.stages.report.embedding import data_uri
from dpcl_cli.stages.report.entries import Entry

MAX_POINTS = 200
MAX_MARKED_POINTS = 30
ROUND_STEPS = (1, 2, 5, 10)
COLORS = ("#1f6f8b", "#d9822b", "#4f9d69", "#b5485d", "#7b68ae", "#8a6d4b", "#58b4d1", "#6b7280")
TITLES = {
    "loss": "Loss",
    "val_miou": "Validation mIoU on the source",
    "ce": "Cross-entropy",
    "aux": "Auxiliary cross-entropy",
    "dice": "Dice loss",
    "pp": "Pixel-to-pixel loss",
    "pc": "Pixel-to-class loss",
    "ic": "Instance-to-class loss",
    "div": "Divergence loss",
    "lr": "Learning rate",
}


class Chart(NamedTuple):
    title: str
    picture: str
    window: int
    """The most steps that one point averages."""


class Curves(NamedTuple):
    colors: dict[Entry, str]
    charts: list[Chart]
    left_out: int
    """Older versions that have a log, but for which no colour is left."""


def curves(entries: list[Entry]) -> Curves:
    """`entries` are versions of one stage, newest first."""
    logs = {entry: log for entry in entries if (log := entry.version.path / "metrics.jsonl").is_file()}
    colors = dict(zip(logs, COLORS, strict=False))
    lines: dict[str, dict[str, np.ndarray]] = {metric: {} for metric in TITLES}
    for entry, color in colors.items():
        rows = read_rows(logs[entry])
        for metric in TITLES:
            if len(points := _points(rows, metric)):
                lines[metric][color] = points
    charts = [
        Chart(TITLES[metric], _draw(by_color), max(map(_window, by_color.values())))
        for metric, by_color in lines.items()
        if by_color
    ]
    return Curves(colors, charts, len(logs) - len(colors))


def _points(rows: list[Row], metric: str) -> np.ndarray:
    """N × (step, value), without the values that overflowed."""
    points = np.array([(row["step"], row[metric]) for row in rows if metric in row], float).reshape(-1, 2)
    return points[np.isfinite(points[:, 1])]


def _window(points: np.ndarray) -> int:
    return -(-len(points) // MAX_POINTS)


def thin(points: np.ndarray) -> np.ndarray:
    """At most MAX_POINTS, each the mean of consecutive ones."""
    starts = np.arange(0, len(points), _window(points))
    return np.add.reduceat(points, starts) / np.diff(starts, append=len(points))[:, None]


def _draw(by_color: dict[str, np.ndarray]) -> str:
    # The user's matplotlibrc is left aside, and the salt makes the same run give the same page.
    with matplotlib.style.context(["default", {"svg.fonttype": "none", "svg.hashsalt": "dpcl", "font.size": 9}]):
        figure = Figure(figsize=(3.8, 2.3))
        axes = figure.add_axes((0.15, 0.11, 0.81, 0.82))
        for color, points in reversed(by_color.items()):  # the newest on top
            marker = "o" if len(points) <= MAX_MARKED_POINTS else ""
            axes.plot(*thin(points).T, color=color, linewidth=1.3, marker=marker, markersize=3)
        axes.set_xlim(left=0)
        axes.xaxis.set(
            major_locator=MaxNLocator(5, steps=ROUND_STEPS, integer=True), major_formatter=EngFormatter(sep="")
        )
        axes.yaxis.set_major_locator(MaxNLocator(6, steps=ROUND_STEPS))
        axes.ticklabel_format(axis="y", scilimits=(-3, 4), useOffset=False)
        axes.tick_params(length=0, labelcolor="#66707a")
        axes.grid(axis="y", color="#e6e4df")
        axes.spines[:].set_visible(False)
        content = io.BytesIO()
        figure.savefig(content, format="svg", transparent=True, metadata={"Date": None})
    return data_uri("svg+xml", content.getvalue())
