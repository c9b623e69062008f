"""A benchmark's results as pictures."""

import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from statistics import mean
from typing import Any

from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ibau_lightning.files import atomic_path
from ibau_lightning.scoring import worst_asr

Run = Mapping[str, Any]
_COLUMNS = 3


def write_plots(out: Path, rows: Sequence[Run]) -> None:
    for name, draw in (("results.png", grids), ("curves.png", curves)):
        with atomic_path(out / name) as partial:
            draw(rows).savefig(partial, format="png", dpi=110)


def grids(rows: Sequence[Run]) -> Figure:
    """Attacks against defences, as means over the seeds. Darker is worse."""
    attacks, defences = _names(rows, "attack"), _names(rows, "defense")
    panels: dict[str, tuple[Callable[[Run], float | None], float | None]] = {
        "ASR, worst trigger (%)": (lambda r: 100 * worst_asr(r) if "asr" in r else None, 100),
        "ACC lost (points)": (lambda r: 100 * (r["acc_before"] - r["acc"]), 20),
        "Seconds in all": (lambda r: r["seconds"], None),
    }
    size = max(5, 2.5 + 0.7 * len(defences)), 1.2 + len(panels) * (0.6 + 0.3 * len(attacks))
    figure = Figure(size, layout="constrained")
    for axes, title in zip(figure.subplots(len(panels), sharex=True), panels, strict=True):
        value, worst = panels[title]
        cells = [[_runs(rows, attack, name) for name in defences] for attack in attacks]
        values = [[_mean(runs, value) for runs in line] for line in cells]
        image = axes.imshow(values, cmap="Reds", vmin=0, vmax=worst, aspect="auto")
        for row, line in enumerate(cells):
            for column, runs in enumerate(line):
                number = values[row][column]
                failed = any(run["outcome"] == "failed" for run in runs)
                text = ("" if math.isnan(number) else f"{number:.1f}") + " failed" * failed
                colour = "white" if image.norm(number) > 0.6 else "black"
                axes.text(column, row, text, ha="center", va="center", color=colour, size=8)
        axes.set_title(title, loc="left")
        axes.set_yticks(range(len(attacks)), attacks)
        axes.set_xticks(range(len(defences)), defences, rotation=35, ha="right")
    return figure


def curves(rows: Sequence[Run]) -> Figure:
    """ASR and ACC over time: a pair of panels for each attack, and a line for each run."""
    attacks, defences = _names(rows, "attack"), _names(rows, "defense")
    columns = min(_COLUMNS, len(attacks))
    lines = math.ceil(len(attacks) / columns)
    figure = Figure((2.2 + 4 * columns, 4.2 * lines), layout="constrained")
    grid, legend = figure.add_gridspec(2 * lines, columns), {}
    for index, attack in enumerate(attacks):
        line, column = divmod(index, columns)
        top = figure.add_subplot(grid[2 * line, column], title=attack, ylabel="ASR (%)")
        bottom = figure.add_subplot(
            grid[2 * line + 1, column], sharex=top, xlabel="seconds", ylabel="ACC (%)"
        )
        top.set_ylim(-3, 103)
        for order, name in enumerate(defences):
            for run in _runs(rows, attack, name):
                if "curve" in run:
                    _draw(top, run, "asr", order)
                    legend[name] = _draw(bottom, run, "acc", order)
    if legend:
        figure.legend(legend.values(), legend.keys(), loc="outside right upper", frameon=False)
    return figure


def _draw(axes: Axes, run: Run, key: str, order: int) -> Any:
    points = [point for point in run["curve"] if key in point]
    return axes.plot(
        [point["seconds"] for point in points],
        [100 * point[key] for point in points],
        color=colormaps["tab10"](order % 10),
        linestyle=("-", "--", ":")[order // 10 % 3],
        marker=".",
        linewidth=1.2,
    )[0]


def _names(rows: Sequence[Run], column: str) -> list[str]:
    return list(dict.fromkeys(row[column] for row in rows))


def _runs(rows: Sequence[Run], attack: str, defence: str) -> list[Run]:
    return [row for row in rows if (row["attack"], row["defense"]) == (attack, defence)]


def _mean(runs: Sequence[Run], value: Callable[[Run], float | None]) -> float:
    values = [value(run) for run in runs if run["outcome"] != "failed"]
    return mean([number for number in values if number is not None] or [math.nan])
