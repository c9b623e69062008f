"""The commands other than Lightning's: what they run, and what they print."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.table import Column, Table

from ibau_lightning.bench.comparison import table
from ibau_lightning.bench.results import overview
from ibau_lightning.bench.runner import bench, fetch
from ibau_lightning.cli.options import parse_options
from ibau_lightning.errors import printable, printable_lines
from ibau_lightning.evidence.verdict import NOTHING_FOUND
from ibau_lightning.report.table import summary_table
from ibau_lightning.workflows.audit import audit
from ibau_lightning.workflows.clean import clean
from ibau_lightning.workflows.demo import demo
from ibau_lightning.workflows.out_folder import MODEL, PAGE, TABLE, WEIGHTS
from ibau_lightning.workflows.scan import scan

RESUMABLE = ("audit", "clean", "scan", "bench")
_FAILING = {None: (), "danger": ("danger",), "caution": ("danger", "caution")}
_COLOURS = {"danger": "red", "caution": "yellow", "fair": "green"}


def _demo(options: list[str]) -> int:
    arguments = parse_options(demo, options)
    return _show(demo(**arguments), arguments["out"])


def _judged(function: Callable[..., dict[str, Any]], options: list[str]) -> int:
    arguments = parse_options(function, options, judged_like=clean)
    failing = _FAILING[arguments.pop("fail_on")]
    if not (report := function(**arguments)):  # A further rank of a scan.
        return 0
    return _show(report, arguments["out"]) or (4 if report["verdict"]["level"] in failing else 0)


def _bench(options: list[str]) -> int:
    arguments = parse_options(bench, options)
    rows = bench(**arguments)
    print(printable_lines(overview(rows)))
    for row in rows:
        if "error" in row:
            print(printable("{attack}, {defense}, seed {seed} failed: {error}".format(**row)))
    print(f"Results are in {Path(arguments['out']) / 'results.csv'}")
    return 3 if any("error" in row for row in rows) else 0


def _fetch(options: list[str]) -> int:
    print(*(printable(str(line)) for line in fetch(**parse_options(fetch, options))), sep="\n")
    return 0


def _tabulate(options: list[str]) -> int:
    print(printable_lines(table(**parse_options(table, options))), end="")
    return 0


BY_NAME: dict[str, Callable[[list[str]], int]] = {
    "demo": _demo,
    "audit": partial(_judged, audit),
    "clean": partial(_judged, clean),
    "scan": partial(_judged, scan),
    "bench": _bench,
    "fetch": _fetch,
    "table": _tabulate,
}


def _show(report: Mapping[str, Any], out: str) -> int:
    verdict = report["verdict"]
    colour = "" if verdict["label"] == NOTHING_FOUND else _COLOURS[verdict["level"]]
    console = Console(markup=False, highlight=False, emoji=False)
    console.print(_table(report))
    for note in report["notes"]:
        console.print(printable(f"- {note}"))
    # The verdict comes last, where it cannot scroll out of sight.
    headline = "{label} ({level}): {headline}".format(**verdict)
    console.line()
    console.print(printable(headline), style=f"bold {colour}")
    for paragraph in (verdict["explanation"], f"Next: {verdict['advice']}"):
        console.print(printable(paragraph), end="\n\n")
    for title, name in _files_of(report).items():
        console.print(printable(f"{title}: {Path(out) / name}"), soft_wrap=True)
    return 0 if report["outcome"] == "completed" else 3


def _files_of(report: Mapping[str, Any]) -> dict[str, str]:
    """The results that a user opens next, by their titles. An audit writes no table."""
    files = {}
    if "after" in report:
        files["Cleaned weights"] = WEIGHTS
        if report["settings"].get("writes_model"):
            files["Cleaned model folder"] = MODEL
    if report.get("screening") and ("after" in report or "before" not in report):
        files["Each image's rating"] = TABLE
    return files | {"Report": PAGE}


def _table(report: Mapping[str, Any]) -> Table:
    header, rows = summary_table(report)
    shown = Table(*(Column(title, overflow="fold") for title in header))
    for row in rows:
        shown.add_row(*map(printable, row))
    return shown
