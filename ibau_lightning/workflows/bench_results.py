"""A benchmark's cells on disk, and the tables made from them."""

import csv
import io
import json
import statistics
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from ibau_lightning.errors import require_format
from ibau_lightning.files import write_json, write_text

RESULTS_FORMAT = 1
Row = dict[str, Any]
_FIRST_COLUMNS = (
    "attack",
    "defense",
    "seed",
    "acc_before",
    "asr_before",
    "acc",
    "asr",
    "ra",
    "der",
    "seconds",
)
_SUMMARY = {
    "acc_before": "ACC before",
    "asr_before": "ASR before",
    "acc": "ACC",
    "asr": "ASR",
    "ra": "RA",
}


def kept(path: Path, compute: Callable[[], Row]) -> Row:
    """The cell stored at `path`, computed first if it is not there."""
    if not path.exists():
        write_json(path, {**compute(), "format_version": RESULTS_FORMAT})
    row = json.loads(path.read_bytes())
    require_format(row.get("format_version"), RESULTS_FORMAT, str(path))
    return row


def write_tables(out: Path, rows: Sequence[Row]) -> None:
    columns = list(dict.fromkeys([*_FIRST_COLUMNS, *(key for row in rows for key in row)]))
    table = io.StringIO()
    writer = csv.DictWriter(table, columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    write_text(out / "results.csv", table.getvalue())
    write_text(out / "results.md", summary(rows))


def summary(rows: Sequence[Row]) -> str:
    """A Markdown table of means and standard deviations over the seeds, in percent."""
    groups: dict[tuple[str, str], list[Row]] = defaultdict(list)
    for row in rows:
        groups[row["attack"], row["defense"]].append(row)
    lines = [
        ["attack", "defence", *_SUMMARY.values(), "worst ASR", "seconds", "runs", "not completed"]
    ]
    lines.append(["---"] * len(lines[0]))
    for names, runs in groups.items():
        rates = [_spread([100 * run[key] for run in runs if key in run]) for key in _SUMMARY]
        # With several triggers, the worst of them.
        attacks = [
            v
            for run in runs
            for k, v in run.items()
            if k == "asr" or k.removeprefix("asr_").isdigit()
        ]
        seconds = _spread([run["seconds"] for run in runs if "seconds" in run])
        unfinished = sum(run["outcome"] != "completed" for run in runs)
        worst = f"{100 * max(attacks):.1f}" if attacks else ""
        lines.append([*names, *rates, worst, seconds, str(len(runs)), str(unfinished)])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _spread(values: Sequence[float]) -> str:
    if len(set(values)) < 2:
        return f"{values[0]:.1f}" if values else ""
    return f"{statistics.mean(values):.1f} ± {statistics.stdev(values):.1f}"
