"""Figures that a paper printed, shown beside the ones that a benchmark measures."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from ibau_lightning.bench.config import section
from ibau_lightning.bench.markdown import markdown, spread
from ibau_lightning.bench.rows import Row, any_has, by_cell, values_of
from ibau_lightning.errors import InputError

_BEFORE = "before"
_MEASURES = {"acc": "ACC", "asr_paper": "ASR, paper's form", "error_gap": "error gap"}
Published = dict[tuple[str, str], dict[str, float]]


def read_published(content: Any, attacks: Collection[str], defences: Collection[str]) -> Published:
    """Checks a config's `published` section, and gives its figures by victim and defence."""
    published = {}
    for attack, figures in section(content, "published", tuple(attacks)).items():
        where = f"published.{attack}"
        for name, entry in section(figures, where, (_BEFORE, *defences)).items():
            published[attack, name] = section(entry, f"{where}.{name}", tuple(_MEASURES))
            for key, value in published[attack, name].items():
                if type(value) not in (int, float) or not 0 <= value <= 1:
                    raise InputError(
                        f"{where}.{name}.{key}={value!r} is not allowed: give a fraction from 0 to "
                        "1, such as 0.123 for 12.3%."
                    )
    return published


def published_columns(published: Mapping[tuple[str, str], Row], attack: str, defence: str) -> Row:
    """The published figures for one row of results.csv."""
    return {
        f"{key}{moment}_published": value
        for name, moment in ((_BEFORE, "_before"), (defence, ""))
        for key, value in published.get((attack, name), {}).items()
    }


def has_published(rows: Sequence[Row]) -> bool:
    return any(key.endswith("_published") for row in rows for key in row)


def paper_form(rows: Sequence[Row]) -> str:
    """A table of the paper's measures in percent, each beside its published figure if any.

    The paper's form of ASR includes images of the target class, so a model without a backdoor
    scores about 10% on CIFAR-10. The table is empty if no row has an attack.
    """
    scored = [row for row in rows if "asr_paper" in row]
    keys = [key for key in _MEASURES if any_has(scored, key)]
    ends = ("", "_published") if has_published(scored) else ("",)
    titles = ["published" if end else _MEASURES[key] for key in keys for end in ends]
    lines, seen = [["attack", "defence", *titles]], set()

    def add(attack: str, name: str, runs: Sequence[Row], moment: str) -> None:
        columns = [key + moment + end for key in keys for end in ends]
        lines.append([attack, name, *(spread(values_of(runs, key, 100), 2) for key in columns)])

    for (attack, defence), runs in by_cell(scored).items():
        if attack not in seen:
            seen.add(attack)
            add(attack, "no defence", runs, "_before")
        add(attack, defence, runs, "")
    return "\n" + markdown(lines) if scored else ""
