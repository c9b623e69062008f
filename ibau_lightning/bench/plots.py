"""A benchmark's results as plots."""

import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from statistics import mean
from typing import Any

from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ibau_lightning.bench.rows import points_lost
from ibau_lightning.errors import printable
from ibau_lightning.files import atomic_path
from ibau_lightning.scoring import worst_asr

Run = Mapping[str, Any]
_COLUMNS = 3
_LONGEST_LABEL = 40
PLOTS = ("results.png", "curves.png", "tradeoff.png")
_SMALLEST_MARKER, _LARGEST_MARKER = 30, 350
_LOSS_TICKS = (-10, -3, -1, 0, 1, 2, 3, 10, 30, 100)
_ASR_TICKS = (0, 1, 2, 3, 10, 30, 100)


def write_plots(out: Path, rows: Sequence[Run]) -> None:
    for name, draw in zip(PLOTS, (grids, curves, tradeoff), strict=True):
        save_plot(draw(rows), out / name)


def save_plot(figure: Figure, path: Path) -> None:
    with atomic_path(path) as partial:
        figure.savefig(partial, format="png", dpi=110)


def grids(rows: Sequence[Run]) -> Figure:
    """Attacks against defences, as means over the seeds. Darker is worse."""
    attacks, defences = _names(rows, "attack"), _names(rows, "defense")
    panels: dict[str, tuple[Callable[[Run], float | None], float | None]] = {
        "ASR, worst trigger (%)": (_worst_percent, 100),
        "ACC lost (points)": (points_lost, 20),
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
        axes.set_yticks(range(len(attacks)), map(_label, attacks))
        axes.set_xticks(range(len(defences)), map(_label, defences), rotation=35, ha="right")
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
        top = figure.add_subplot(grid[2 * line, column], title=_label(attack), ylabel="ASR (%)")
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
        figure.legend(
            legend.values(), [*map(_label, legend)], loc="outside right upper", frameon=False
        )
    return figure


def tradeoff(rows: Sequence[Run]) -> Figure:
    """ASR against accuracy lost, for each attack. The lower left is best.

    A marker's area shows the time that the defence took.
    """
    scored = [row for row in rows if "asr" in row and row["outcome"] != "failed"]
    attacks, defences = _names(scored, "attack"), _names(rows, "defense")
    columns = max(1, min(_COLUMNS, len(attacks)))
    lines = max(1, math.ceil(len(attacks) / columns))
    figure = Figure((2.4 + 3.7 * columns, 0.4 + 3.7 * lines), layout="constrained")
    longest = max([row["seconds"] for row in scored] + [1])

    def area(seconds: float) -> float:
        return _SMALLEST_MARKER + _LARGEST_MARKER * max(0, seconds) / longest

    for index, attack in enumerate(attacks, 1):
        axes = figure.add_subplot(lines, columns, index, title=_label(attack), ylim=(-0.7, 160))
        for order, name in enumerate(defences):
            if runs := _runs(scored, attack, name):
                place = _mean(runs, points_lost), _mean(runs, _worst_percent)
                size = area(_mean(runs, lambda run: run["seconds"]))
                axes.scatter(*place, size, **_marker(order, name), zorder=2 + 1 / size)
        # Most defences end near zero on both, and a few far out.
        axes.set_xscale("symlog", linthresh=3)
        axes.set_yscale("symlog", linthresh=3)
        limits = axes.get_xlim()
        axes.set_xticks(_LOSS_TICKS, map(str, _LOSS_TICKS))
        axes.set_yticks(_ASR_TICKS, map(str, _ASR_TICKS))
        axes.set(xlim=(min(limits[0], 0) - 0.7, max(1.5 * limits[1], 3)))
        axes.set(xlabel="ACC lost (points)", ylabel="ASR (%)")
        axes.minorticks_off()
        axes.grid(alpha=0.3)
    if attacks:
        for order, name in enumerate(defences):
            axes.scatter([], [], 60, **_marker(order, name), label=_label(name))
        for seconds in (longest / 30, longest):
            axes.scatter([], [], area(seconds), "none", edgecolors="grey", label=f"{seconds:.0f} s")
        figure.legend(loc="outside right upper", frameon=False, labelspacing=0.8)
    return figure


def _label(name: str) -> str:
    """`name` in a form that Matplotlib draws literally, and that leaves room for the plot."""
    text = printable(name)
    text = text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…"
    # Dollar signs would start a formula, and a legend leaves out labels with a leading underscore.
    return " " * text.startswith("_") + text.replace("$", r"\$")


def _marker(order: int, name: str) -> dict[str, Any]:
    shapes = "PX*" if name.startswith("ibau") else "osD"
    shape = shapes[order // 10 % 3]
    return {"color": colormaps["tab10"](order % 10), "marker": shape, "alpha": 0.75}


def _worst_percent(run: Run) -> float | None:
    return 100 * worst_asr(run) if "asr" in run else None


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
