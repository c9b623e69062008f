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
_EXCESS = {"asr_floor": "floor", "excess": "excess", "excess_worst": "worst excess"}
# With the factor that each is printed at.
_OPTIONAL = {
    "plain_passes": ("plain passes", 1),
    "error_gap": ("error gap", 100),
    "asr_retuned": ("ASR after retuning", 100),
    "asr_retuned_control": ("the control's", 100),
}


def kept(path: Path, compute: Callable[[], Row]) -> Row:
    """The cell stored at `path`, computed first if it is not there."""
    if not path.exists():
        write_json(path, {**compute(), "format_version": RESULTS_FORMAT})
    return read_cell(path)


def read_cell(path: Path) -> Row:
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
    write_text(out / "results.md", tables + triggers(rows) + splits(rows) + verdict_rates(rows))


def summary(rows: Sequence[Row]) -> str:
    """Means and standard deviations over the seeds, in percent."""
    shown = _SUMMARY | (_EXCESS if _any(rows, "excess") else {})
    lines = [
        ["attack", "defence", *shown.values(), "worst ASR", "seconds", "runs", "not completed"]
    ]
    for names, runs in by_cell(rows).items():
        rates = [_spread(values_of(runs, key, 100)) for key in shown]
        attacks = [worst_asr(run) for run in runs if "asr" in run]
        worst = f"{100 * max(attacks):.1f}" if attacks else ""
        unfinished = sum(run["outcome"] != "completed" for run in runs)
        seconds = _spread(values_of(runs, "seconds"))
        lines.append([*names, *rates, worst, seconds, str(len(runs)), str(unfinished)])
    return markdown(lines)


def side_by_side(rows: Sequence[Row]) -> str:
    """Mean ACC / ASR / RA with a column for each attack, and every outcome but "completed"."""
    groups = by_cell(rows)
    attacks, defences = (list(dict.fromkeys(names[part] for names in groups)) for part in (0, 1))
    lines = [["ACC / ASR / RA", *attacks]]
    for defence in defences:
        lines.append([defence, *(_cell(groups.get((attack, defence), [])) for attack in attacks)])
    return markdown(lines)


def costs(rows: Sequence[Row]) -> str:
    """DER, the time that each defence took to work, and the optional measures that were taken."""
    extras = {key: shown for key, shown in _OPTIONAL.items() if _any(rows, key)}
    titles = [title for title, _ in extras.values()]
    lines = [["attack", "defence", "DER", "seconds until ASR < 20%", *titles]]
    for names, runs in by_cell(rows).items():
        times, scored = values_of(runs, "seconds_to_asr_20"), [run for run in runs if "asr" in run]
        missed = sum(worst_asr(run) >= EFFECTIVE_ASR for run in scored)
        until = [_spread(times), f"never in {missed} of {len(scored)}" if missed else ""]
        line = [*names, _spread(values_of(runs, "der", 100)), "; ".join(filter(None, until))]
        lines.append(line + [_spread(values_of(runs, key, extras[key][1])) for key in extras])
    return markdown(lines)


def triggers(rows: Sequence[Row]) -> str:
    """Each trigger of the victims that have several; empty if none has."""
    titles = {"asr_{}_before": "ASR before", "asr_{}": "ASR", "asr_floor_{}": "floor"}
    titles["excess_{}"] = "excess"
    lines = [["attack", "defence", "trigger", *titles.values()]]
    for names, runs in by_cell(rows).items():
        index = 0
        while _any(runs, f"asr_{index}"):
            rates = [_spread(values_of(runs, key.format(index), 100)) for key in titles]
            lines.append([*names, str(index), *rates])
            index += 1
    return "\n" + markdown(lines) if len(lines) > 1 else ""


def splits(rows: Sequence[Row]) -> str:
    """What each defence does to each part of a population; empty if there are no parts."""
    groups: dict[tuple[str, str], list[Row]] = defaultdict(list)
    for row in rows:
        if "split" in row and "acc" in row:
            groups[row["split"], row["defense"]].append(row)
    lines = [["split", "defence", "mean ASR", "ASR ≤ 10%", "points lost", "lost if never poisoned"]]
    if judged := _any(rows, "excess"):
        lines[0] += ["mean excess", "excess ≤ 10", "worst excess"]
    for names, runs in groups.items():
        rates = [100 * worst_asr(run) for run in runs if "asr" in run]
        lost = (
            [points_lost(run) for run in runs if ("asr" in run) == poisoned]
            for poisoned in (True, False)
        )
        lines.append([*names, _spread(rates), _cured(rates), *map(_spread, lost)])
        if judged:
            over = values_of(runs, "excess_worst", 100)
            lines[-1] += [_spread(over), _cured(over), _spread(sorted(over)[-1:])]
    return "\n" + markdown(lines) if groups else ""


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
    return "\n" + markdown([["verdicts", *splits], *lines.values()]) if judged else ""


def _cured(percentages: Sequence[float]) -> str:
    return f"{sum(each <= 10 for each in percentages)} of {len(percentages)}"


def _any(rows: Sequence[Row], key: str) -> bool:
    return any(key in row for row in rows)


def _rate(cases: Sequence[bool]) -> str:
    if not cases:
        return ""
    low, high = binomtest(sum(cases), len(cases)).proportion_ci()
    return f"{sum(cases)} of {len(cases)} ({100 * low:.0f} to {100 * high:.0f}%)"


def _cell(runs: Sequence[Row]) -> str:
    rates = [values_of(runs, key, 100) for key in ("acc", "asr", "ra")]
    notes = [" / ".join(f"{statistics.mean(values):.1f}" for values in rates if values)]
    for outcome, count in Counter(run["outcome"] for run in runs).items():
        if outcome != "completed":
            notes.append(
                outcome.replace("_", " ") + f" in {count} of {len(runs)}" * (len(runs) > 1)
            )
    notes += [run["note"].replace("|", "/") for run in runs[:1] if "note" in run]
    return "; ".join(filter(None, notes))


def by_cell(rows: Sequence[Row]) -> dict[tuple[str, str], list[Row]]:
    groups: dict[tuple[str, str], list[Row]] = defaultdict(list)
    for row in rows:
        groups[row["attack"], row["defense"]].append(row)
    return groups


def values_of(runs: Sequence[Row], key: str, scale: float = 1) -> list[float]:
    return [scale * run[key] for run in runs if run.get(key) is not None]


def markdown(lines: list[list[str]]) -> str:
    lines = [lines[0], ["---"] * len(lines[0]), *lines[1:]]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _spread(values: Sequence[float]) -> str:
    if len(set(values)) < 2:
        return f"{values[0]:.1f}" if values else ""
    return f"{statistics.mean(values):.1f} ± {statistics.stdev(values):.1f}"
