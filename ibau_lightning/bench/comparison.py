"""`ibau table`: stored results as one Markdown table and its plot."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from statistics import mean

from ibau_lightning._compat.bench_cells import with_former_names
from ibau_lightning.bench.markdown import Markup, code, escaped, markdown
from ibau_lightning.bench.plots import save_plot, tradeoff
from ibau_lightning.bench.published import has_published, paper_form
from ibau_lightning.bench.results import RESULTS_FORMAT
from ibau_lightning.bench.rows import Row, by_cell, points_lost, values_of
from ibau_lightning.bench.sheets import records
from ibau_lightning.errors import InputError, printable, require_format
from ibau_lightning.files import existing_file, write_text
from ibau_lightning.scoring import worst_asr

_NUMBERS = (
    *("acc", "asr", "excess", "error_gap", "seconds", "plain_passes"),
    *("format_version", "method_version"),
)
_CURED_ASR = 10
_REMARKS = {"completed": "", "no_trigger_found": "none found"}


def table(results: str | Path | Sequence[str | Path], out: str | Path) -> str:
    """Turn results.csv files into comparison.md, a table, and comparison.png, its plot.

    Args:
        results: One or more results.csv files. Defences keep their order.
        out: The folder to write to.

    Returns:
        The Markdown. If the results have published figures, a second table shows them.

    Raises:
        InputError: If a file is missing, or is not a results.csv of `ibau bench`.
    """
    files = [results] if isinstance(results, str | Path) else results
    rows = with_former_names([row for file in files for row in read_results(file)])
    text = comparison(rows) + (paper_form(rows) if has_published(rows) else "")
    folder = Path(out).expanduser()
    write_text(folder / "comparison.md", text)
    save_plot(tradeoff(rows), folder / "comparison.png")
    return text


def read_results(file: str | Path) -> list[Row]:
    """The rows, without their empty cells, and with scores and costs as numbers."""
    path = existing_file(file, "results file")
    rows = []
    for line, texts in records(path, "attack"):
        where = f"{path}, line {line},"
        row: Row = dict(texts)
        scores = () if row.get("outcome") == "failed" else ("acc_before", "acc", "seconds")
        if absent := [key for key in ("attack", "defense", "outcome", *scores) if key not in row]:
            raise InputError(f"{where} has no {absent[0]}: give a results.csv of ibau bench.")
        row |= {key: _number(row[key], key, where) for key in row if key.startswith(_NUMBERS)}
        require_format(row.get("format_version", 1), RESULTS_FORMAT, str(path))
        rows.append(row)
    if not rows:
        raise InputError(f"{path} has no rows: give a results.csv of ibau bench.")
    return rows


def comparison(rows: Sequence[Row]) -> str:
    """A line for each defence: points lost / worst trigger's ASR, as means over the seeds."""
    cells = by_cell(rows)
    attacks, defences = (list(dict.fromkeys(names[part] for names in cells)) for part in (0, 1))
    victims = [[row for row in rows if row["attack"] == attack] for attack in attacks]
    lines = [["points lost / ASR", *map(code, attacks), "cost", "note"]]
    starts = {"before: ACC / ASR": ("acc_before", "asr_before"), "clean model: ASR": ("asr_floor",)}
    for title, keys in starts.items():
        if any(line := [_percentages(runs, keys) for runs in victims]):
            lines.append([title, *line, "", ""])
    for name in defences:
        runs = [row for row in rows if row["defense"] == name]
        notes = "; ".join(dict.fromkeys(run["note"] for run in runs if "note" in run))
        scores = [_scores(cells.get((attack, name), [])) for attack in attacks]
        lines.append([code(name), *scores, _cost(runs), notes])
    return markdown(lines)


def _number(text: str, column: str, where: str) -> float:
    # A comma is read as a decimal point, unless it could also separate thousands.
    plain = text if re.fullmatch(r"[1-9]\d{0,2},\d{3}", text) else text.replace(",", ".")
    try:
        if math.isfinite(number := float(plain)):
            return number
    except ValueError:
        pass
    raise InputError(f"{where} has {printable(column)}={text!r}: write a plain number, or nothing.")


def _percentages(runs: Sequence[Row], keys: Sequence[str]) -> str:
    columns = (values_of(runs, key, 100) for key in keys)
    return " / ".join(f"{mean(values):.1f}" for values in columns if values)


def _scores(runs: Sequence[Row]) -> str:
    scores = []
    if lost := [points_lost(run) for run in runs if run["outcome"] != "failed"]:
        scores.append(f"{mean(lost):z.1f}".replace("-", "−"))
    if rates := [100 * worst_asr(run) for run in runs if "asr" in run]:
        rate = mean(rates)
        scores.append(f"**{rate:.1f}**" if rate > _CURED_ASR else f"{rate:.1f}")
    outcomes = dict.fromkeys(run["outcome"] for run in runs)
    remarks = (_REMARKS.get(outcome, outcome.replace("_", " ")) for outcome in outcomes)
    return Markup(", ".join(filter(None, [" / ".join(scores), *map(escaped, remarks)])))


def _cost(runs: Sequence[Row]) -> str:
    """The cost in plain passes, which compare across machines, or else in seconds."""
    if passes := values_of(runs, "plain_passes"):
        return f"{mean(passes):.1f} passes"
    seconds = values_of(runs, "seconds")
    return f"{mean(seconds):,.0f} s" if seconds else ""
