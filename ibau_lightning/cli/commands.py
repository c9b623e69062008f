"""`demo`, `clean` and `bench`: what they run, and what they print."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.table import Table

from ibau_lightning.bench.results import splits, summary
from ibau_lightning.bench.runner import bench
from ibau_lightning.cli.options import parse_options
from ibau_lightning.workflows.clean import clean
from ibau_lightning.workflows.demo import demo


def _demo(options: list[str]) -> int:
    arguments = parse_options(demo, options)
    return _show(demo(**arguments), arguments["out"])


def _clean(options: list[str]) -> int:
    arguments = parse_options(clean, options, takes_config=True)
    return _show(clean(**arguments), arguments["out"])


def _bench(options: list[str]) -> int:
    arguments = parse_options(bench, options)
    rows = bench(**arguments)
    print(summary(rows) + splits(rows))
    for row in rows:
        if "error" in row:
            print(f"{row['attack']}, {row['defense']}, seed {row['seed']} failed: {row['error']}")
    print(f"Results are in {Path(arguments['out']) / 'results.csv'}")
    return 3 if any("error" in row for row in rows) else 0


BY_NAME: dict[str, Callable[[list[str]], int]] = {"demo": _demo, "clean": _clean, "bench": _bench}


def _show(report: Mapping[str, Any], out: str) -> int:
    table = Table("", "before", "after")
    for key in ("acc", "asr", "ra"):
        if key in report["before"]:
            table.add_row(
                key.upper(), *(f"{report[when][key]:.1%}" for when in ("before", "after"))
            )
    suspects = (
        ", ".join(map(str, report[when]["suspected_targets"])) for when in ("before", "after")
    )
    table.add_row("suspected targets", *(names or "none" for names in suspects))
    console = Console(markup=False, highlight=False)
    console.print(table)
    console.print(report["verdict"]["headline"], style="bold")
    console.print(report["verdict"]["explanation"])
    console.print(f"Report: {Path(out) / 'report.html'}", soft_wrap=True)
    return 0 if report["outcome"] == "completed" else 3
