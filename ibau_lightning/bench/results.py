"""Stores a benchmark's results, and makes its tables.

A cell is the result of one defence on one victim with one seed. Each is a JSON file of its own.
"""

import csv
import io
import json
import statistics
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path

from scipy.stats import binomtest

from ibau_lightning.bench.clock import EFFECTIVE_ASR
from ibau_lightning.bench.detection import detection
from ibau_lightning.bench.markdown import markdown, spread
from ibau_lightning.bench.published import has_published, paper_form
from ibau_lightning.bench.rows import Row, any_has, by_cell, points_lost, values_of
from ibau_lightning.errors import InputError, first_line, require_format
from ibau_lightning.files import escape_cell, write_json, write_text
from ibau_lightning.scoring import worst_asr

RESULTS_FORMAT = 1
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
# Each column's title, and the factor at which it is printed.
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
    try:
        row = dict(json.loads(path.read_bytes()))
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{path} is damaged ({first_line(error)}): delete it, and it will be computed again."
        ) from error
    require_format(row.get("format_version"), RESULTS_FORMAT, str(path))
    return row


def write_tables(out: Path, rows: Sequence[Row]) -> None:
    """Writes results.csv and results.md."""
    columns = list(dict.fromkeys([*_FIRST_COLUMNS, *(key for row in rows for key in row)]))
    columns = [column for column in columns if column not in ("curve", "audit", "settings")]
    text = io.StringIO()
    writer = csv.DictWriter(text, columns, extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: escape_cell(value) for key, value in row.items()} for row in rows)
    write_text(out / "results.csv", text.getvalue())
    tables = "\n".join(table(rows) for table in (summary, side_by_side, costs))
    optional = (paper_form, detection, triggers, splits, verdict_rates)
    write_text(out / "results.md", tables + "".join(table(rows) for table in optional))


def overview(rows: Sequence[Row]) -> str:
    """The tables that the command prints when it has finished."""
    tables = [summary, *[paper_form] * has_published(rows), detection, splits, verdict_rates]
    return "".join(table(rows) for table in tables)


def summary(rows: Sequence[Row]) -> str:
    """Means and standard deviations over the seeds, in percent."""
    shown = _SUMMARY | (_EXCESS if any_has(rows, "excess") else {})
    lines = [
        ["attack", "defence", *shown.values(), "worst ASR", "seconds", "runs", "not completed"]
    ]
    for names, runs in by_cell(rows).items():
        rates = [spread(values_of(runs, key, 100)) for key in shown]
        attacks = [worst_asr(run) for run in runs if "asr" in run]
        worst = f"{100 * max(attacks):.1f}" if attacks else ""
        unfinished = sum(run["outcome"] != "completed" for run in runs)
        seconds = spread(values_of(runs, "seconds"))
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
    extras = {key: shown for key, shown in _OPTIONAL.items() if any_has(rows, key)}
    titles = [title for title, _ in extras.values()]
    lines = [["attack", "defence", "DER", "seconds until ASR < 20%", *titles]]
    for names, runs in by_cell(rows).items():
        times, scored = values_of(runs, "seconds_to_asr_20"), [run for run in runs if "asr" in run]
        missed = sum(worst_asr(run) >= EFFECTIVE_ASR for run in scored)
        until = [spread(times), f"never in {missed} of {len(scored)}" if missed else ""]
        line = [*names, spread(values_of(runs, "der", 100)), "; ".join(filter(None, until))]
        lines.append(line + [spread(values_of(runs, key, extras[key][1])) for key in extras])
    return markdown(lines)


def triggers(rows: Sequence[Row]) -> str:
    """A line for each trigger of the victims that have several. It is empty if none has."""
    titles = {"asr_{}_before": "ASR before", "asr_{}": "ASR", "asr_floor_{}": "floor"}
    titles["excess_{}"] = "excess"
    if any_has(rows, "detection_rate"):
        titles |= {"detection_rate_{}": "flagged", "detection_at_1pct_{}": "found at 1%"}
    lines = [["attack", "defence", "trigger", *titles.values()]]
    for names, runs in by_cell(rows).items():
        index = 0
        while any_has(runs, f"asr_{index}"):
            rates = [spread(values_of(runs, key.format(index), 100)) for key in titles]
            lines.append([*names, str(index), *rates])
            index += 1
    return "\n" + markdown(lines) if len(lines) > 1 else ""


def splits(rows: Sequence[Row]) -> str:
    """Each defence's results over each split of a population. It is empty without splits."""
    groups: dict[tuple[str, str], list[Row]] = defaultdict(list)
    for row in rows:
        if "split" in row and "acc" in row:
            groups[row["split"], row["defense"]].append(row)
    lines = [["split", "defence", "mean ASR", "ASR ≤ 10%", "points lost", "lost if never poisoned"]]
    if judged := any_has(rows, "excess"):
        lines[0] += ["mean excess", "excess ≤ 10", "worst excess"]
    for names, runs in groups.items():
        rates = [100 * worst_asr(run) for run in runs if "asr" in run]
        lost = (
            [points_lost(run) for run in runs if ("asr" in run) == poisoned]
            for poisoned in (True, False)
        )
        lines.append([*names, spread(rates), _cured(rates), *map(spread, lost)])
        if judged:
            over = values_of(runs, "excess_worst", 100)
            lines[-1] += [spread(over), _cured(over), spread(sorted(over)[-1:])]
    return "\n" + markdown(lines) if groups else ""


def verdict_rates(rows: Sequence[Row]) -> str:
    """How often the verdicts were right, with exact 95% intervals. It is empty without verdicts."""
    judged = [row for row in rows if "verdict" in row]
    splits = list(dict.fromkeys(row.get("split", "all") for row in judged))
    lines: dict[str, list[str]] = {}
    for split in splits:
        runs = [row for row in judged if row.get("split", "all") == split]
        poisoned, clean = ([r for r in runs if ("asr" in r) == kind] for kind in (True, False))
        once = ({r["attack"]: r for r in reversed(each)}.values() for each in (poisoned, clean))
        measures = {
            "backdoored: target named": [r["target_named"] for r in next(once)],
            "never poisoned: any suspect": [r["evidence_before"] != "none" for r in next(once)],
            "never poisoned: danger": [
                "danger" in (r["verdict_before"], r["verdict"]) for r in clean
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
    notes += [run["note"] for run in runs[:1] if "note" in run]
    return "; ".join(filter(None, notes))
