"""Cells that earlier releases stored, when defaults were others and `ibau` was another method."""

import glob
from pathlib import Path
from typing import Any

from ibau_lightning._compat.arguments import before_recipes
from ibau_lightning.bench.results import read_cell
from ibau_lightning.bench.rows import Row

_IBAU_ARGUMENTS = (
    *("mean", "std", "rounds", "extra_rounds", "steps_per_round", "search", "ball", "loss"),
    *("indirect", "optimizer", "scheduler", "max_accuracy_drop", "tuned"),
)
_PAPERS_PARTS = {"search": ".GradientAscent", "loss": ".PerturbedCrossEntropy"}


def with_former_defaults(settings: dict[str, Any], is_ibau: bool) -> dict[str, Any] | None:
    """A defence's arguments as earlier releases filled them in, and named its cells by.

    None if they ran something else for them, as for every I-BAU but the paper's recipes.
    """
    if is_ibau:
        papers = all(
            isinstance(settings.get(part), dict) and settings[part]["class_path"].endswith(name)
            for part, name in _PAPERS_PARTS.items()
        )
        settings = before_recipes(settings)
        return {name: settings.get(name) for name in _IBAU_ARGUMENTS} if papers else None
    former = {"flip": False, "beta": 1000.0}
    return {
        name: former.get(name) if value is None else value
        for name, value in settings.items()
        if (name, value) != ("check_images", 1000)
    }


def former_cells(cells: Path, stem: str, current: Row) -> dict[str, Row]:
    """I-BAU's cells from before it had efforts, by what to add to their defence's name."""
    paths = sorted(cells.glob(f"{glob.escape(stem)}.{'?' * 10}.json"))
    stored = {path.suffixes[-2][1:]: read_cell(path) for path in paths}
    found = {
        key: cell
        for key, cell in stored.items()
        if "effort" not in cell and not cell.items() <= current.items()
    }
    return {"_former" + f"_{key}" * (len(found) > 1): cell for key, cell in found.items()}
