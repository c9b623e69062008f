"""A benchmark's cells on disk, and the tables made from them."""

import csv
import io
import json
import statistics
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from scipy.stats import binomtest

from ibau_lightning.bench.clock import EFFECTIVE_ASR
from ibau_lightning.errors import require_format
from ibau_lightning.files import write_json, write_text
from ibau_lightning.scoring import worst_asr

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
_OPTIONAL = {
    "error_gap": "error gap",
    "asr_retuned": "ASR after retuning",
    "asr_retuned_control": "the control's",
}


def kept(path: Path, compute: Callable[[], Row]) -> Row:
    """The cell stored at `path`, computed first if it is not there."""
    if not path.exists():
        write_json(path, {**compute(), "format_version": RESULTS_FORMAT})
    row = json.loads(path.read_bytes())
    require_format(row.get("format_version"), RESULTS_FORMAT, str(path))
    return row


def points_lost(run: Mapping[str, Any]) -> float:
    return 100 * (run["acc_before"] - run["acc"])


def write_tables(out: Path, rows: Sequence[Row]) -> None:
    columns = list(dict.fromkeys([*_FIRST_COLUMNS, *(key for row in rows for key in row)]))
    columns = [column for column in columns if column not in ("curve", "audit", "settings")]
    text = io.StringIO()
    writer = csv.DictWriter(text, columns, extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    write_text(out / "results.csv", text.getvalue())
    tables = "\n".join(table(rows) for table in (summary, side_by_side, costs))
    write_text(out / "results.md", tables + splits(rows) + verdict_rates(rows))


def summary(rows: Sequence[Row]) -> str:
    """Means and standard deviations over the seeds, in percent."""
    lines = [
        ["attack", "defence", *_SUMMARY.values(), "worst ASR", "seconds", "runs", "not completed"]
    ]
    for names, runs in _groups(rows).items():
        rates = [_spread(_values(runs, key, 100)) for key in _SUMMARY]
        attacks = [worst_asr(run) for run in runs if "asr" in run]
        worst = f"{100 * max(attacks):.1f}" if attacks else ""
        unfinished = sum(run["outcome"] != "completed" for run in runs)
        seconds = _spread(_values(runs, "seconds"))
        lines.append([*names, *rates, worst, seconds, str(len(runs)), str(unfinished)])
    return _markdown(lines)


def side_by_side(rows: Sequence[Row]) -> str:
    """Mean ACC / ASR / RA with a column for each attack, and every outcome but "completed"."""
    groups = _groups(rows)
    attacks, defences = (list(dict.fromkeys(names[part] for names in groups)) for part in (0, 1))
    lines = [["ACC / ASR / RA", *attacks]]
    for defence in defences:
        lines.append([defence, *(_cell(groups.get((attack, defence), [])) for attack in attacks)])
    return _markdown(lines)


def costs(rows: Sequence[Row]) -> str:
    """DER, the time that each defence took to work, and the optional measures that were taken."""
    extras = {key: name for key, name in _OPTIONAL.items() if any(key in row for row in rows)}
    lines = [["attack", "defence", "DER", "seconds until ASR < 20%", *extras.values()]]
    for names, runs in _groups(rows).items():
        times, scored = _values(runs, "seconds_to_asr_20"), [run for run in runs if "asr" in run]
        missed = sum(worst_asr(run) >= EFFECTIVE_ASR for run in scored)
        until = [_spread(times), f"never in {missed} of {len(scored)}" if missed else ""]
        line = [*names, _spread(_values(runs, "der", 100)), "; ".join(filter(None, until))]
        lines.append(line + [_spread(_values(runs, key, 100)) for key in extras])
    return _markdown(lines)


def splits(rows: Sequence[Row]) -> str:
    """What each defence does to each part of a population; empty if there are no parts."""
    groups: dict[tuple[str, str], list[Row]] = defaultdict(list)
    for row in rows:
        if "split" in row and "acc" in row:
            groups[row["split"], row["defense"]].append(row)
    lines = [["split", "defence", "mean ASR", "ASR ≤ 10%", "points lost", "lost if never poisoned"]]
    for names, runs in groups.items():
        rates = [100 * worst_asr(run) for run in runs if "asr" in run]
        lost = (
            [points_lost(run) for run in runs if ("asr" in run) == poisoned]
            for poisoned in (True, False)
        )
        cured = f"{sum(rate <= 10 for rate in rates)} of {len(rates)}"
        lines.append([*names, _spread(rates), cured, *map(_spread, lost)])
    return "\n" + _markdown(lines) if groups else ""


def verdict_rates(rows: Sequence[Row]) -> str:
    """For each split: counts, with exact 95% intervals. Empty if no verdict was taken."""
    judged = [row for row in rows if "verdict" in row]
    splits = list(dict.fromkeys(row.get("split", "all") for row in judged))
    lines: dict[str, list[str]] = {}
    for split in splits:
        runs = [row for row in judged if row.get("split", "all") == split]
        poisoned, honest = ([r for r in runs if ("asr" in r) == kind] for kind in (True, False))
        once = ({r["attack"]: r for r in reversed(each)}.values() for each in (poisoned, honest))
        measures = {
            "backdoored: target named": [r["target_named"] for r in next(once)],
            "never poisoned: any suspect": [r["evidence_before"] != "none" for r in next(once)],
            "never poisoned: danger": [
                "danger" in (r["verdict_before"], r["verdict"]) for r in honest
            ],
            "cured: danger": [r["verdict"] == "danger" for r in poisoned if worst_asr(r) <= 0.05],
            "cured: fair": [r["verdict"] == "fair" for r in poisoned if worst_asr(r) <= 0.05],
            "ASR over 10%: fair": [r["verdict"] == "fair" for r in poisoned if worst_asr(r) > 0.1],
        }
        for name, cases in measures.items():
            lines.setdefault(name, [name]).append(_rate(cases))
    return "\n" + _markdown([["verdicts", *splits], *lines.values()]) if judged else ""


def _rate(cases: Sequence[bool]) -> str:
    if not cases:
        return ""
    low, high = binomtest(sum(cases), len(cases)).proportion_ci()
    return f"{sum(cases)} of {len(cases)} ({100 * low:.0f} to {100 * high:.0f}%)"


def _cell(runs: Sequence[Row]) -> str:
    rates = [_values(runs, key, 100) for key in ("acc", "asr", "ra")]
    notes = [" / ".join(f"{statistics.mean(values):.1f}" for values in rates if values)]
    for outcome, count in Counter(run["outcome"] for run in runs).items():
        if outcome != "completed":
            notes.append(
                outcome.replace("_", " ") + f" in {count} of {len(runs)}" * (len(runs) > 1)
            )
    notes += [run["note"].replace("|", "/") for run in runs[:1] if "note" in run]
    return "; ".join(filter(None, notes))


def _groups(rows: Sequence[Row]) -> dict[tuple[str, str], list[Row]]:
    groups: dict[tuple[str, str], list[Row]] = defaultdict(list)
    for row in rows:
        groups[row["attack"], row["defense"]].append(row)
    return groups


def _values(runs: Sequence[Row], key: str, scale: float = 1) -> list[float]:
    return [scale * run[key] for run in runs if run.get(key) is not None]


def _markdown(lines: list[list[str]]) -> str:
    lines = [lines[0], ["---"] * len(lines[0]), *lines[1:]]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _spread(values: Sequence[float]) -> str:
    if len(set(values)) < 2:
        return f"{values[0]:.1f}" if values else ""
    return f"{statistics.mean(values):.1f} ± {statistics.stdev(values):.1f}"
