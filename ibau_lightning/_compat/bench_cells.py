"""Benchmark results that earlier releases stored.

Those releases named a cell by a hash of other default arguments, and ran another method as `ibau`.
A cell is reused only if its method is unchanged. Any other keeps a row as `NAME_former`.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ibau_lightning._compat.arguments import before_recipes

Row = dict[str, Any]
_FORMER = "_former"
_SINCE_EFFORTS = ("effort", "accuracy_budget", "images_per_pass")
_BEFORE_EFFORTS = (
    *("mean", "std", "rounds", "extra_rounds", "steps_per_round", "search", "ball", "loss"),
    *("indirect", "optimizer", "scheduler", "max_accuracy_drop", "tuned"),
)
_PAPERS_PARTS = {"search": ".GradientAscent", "loss": ".PerturbedCrossEntropy"}


def _part(path: str, **arguments: Any) -> dict[str, Any]:
    return {"class_path": path, "init_args": arguments}


_AS_IN_THE_PAPER = {
    "indirect": _part(
        "IndirectTerm",
        solver=_part("FixedPoint", iterations=5, step_size=0.1, guard=False),
        steps=None,
        limit=None,
    ),
    "scheduler": _part("torch.optim.lr_scheduler.ConstantLR", factor=1.0),
    "max_accuracy_drop": None,
}
# Releases without `recipe` spelled the two recipes out, and named their cells by these arguments.
_SPELLED_OUT: dict[str, dict[str, Any]] = {
    "algorithm1": {
        **_AS_IN_THE_PAPER,
        "rounds": 30,
        "steps_per_round": 1,
        "search": _part("GradientAscent", steps=10, step_size=0.1),
        "ball": _part("L2Ball", radius=10),
        "loss": _part("PerturbedCrossEntropy"),
        "optimizer": _part("torch.optim.SGD", lr=0.001, momentum=0),
    },
    "released": {
        **_AS_IN_THE_PAPER,
        "rounds": 1,
        "steps_per_round": 50,
        "search": _part(
            "GradientAscent",
            steps=50,
            step_size=10.0,
            optimizer="torch.optim.SGD",
            clip=False,
            penalty=0.001,
            project_each_step=False,
            own_predictions=True,
            fixed_hessian_batch=True,
            in_order=True,
        ),
        "loss": _part("PerturbedCrossEntropy", perturbed=1, clip=False, in_order=True),
        "optimizer": _part("torch.optim.Adam", lr=0.001),
    },
}


def former_ibau_settings(
    arguments: Mapping[str, Any], parse: Callable[[Row], Row]
) -> list[tuple[Row, list[str]]]:
    """The settings and extra words by which earlier releases named the cell of the same method.

    There are none for the default recipe, which has changed, or for `paper`, which is new.

    Args:
        arguments: The arguments of `IBAUModule`, as a config gives them.
        parse: Fills in today's defaults.
    """
    recipe = arguments.get("recipe", "default")
    if recipe not in ("default", *_SPELLED_OUT) or arguments.get("trusted"):
        return []
    given = {name: value for name, value in arguments.items() if name != "recipe"}
    settings = before_recipes(parse(_SPELLED_OUT.get(recipe, {}) | given))
    if not settings.get("optimizer") or not all(
        isinstance(settings.get(part), dict) and settings[part]["class_path"].endswith(name)
        for part, name in _PAPERS_PARTS.items()
    ):
        return []
    return [
        ({name: settings.get(name) for name in (*_BEFORE_EFFORTS, *later)}, words)
        for later, words in (((), []), (_SINCE_EFFORTS, ["efforts"]))
    ]


def former_baseline_settings(settings: Mapping[str, Any]) -> Row:
    """A baseline's settings as they were filled in before cells recorded them."""
    former = {"flip": False, "beta": 1000.0}
    return {
        name: former.get(name) if value is None else value
        for name, value in settings.items()
        if (name, value) != ("check_images", 1000)
    }


def former_cells(stored: Mapping[str, Row], current: Row, method_version: int) -> dict[str, Row]:
    """The cells of earlier methods among `stored`, by the ending to add to their defence's name.

    `stored` holds all cells of one victim, defence and seed, by their hashes.
    """
    found = {
        key: cell
        for key, cell in stored.items()
        if cell.get("method_version") != method_version and not cell.items() <= current.items()
    }
    return {_FORMER + f"_{key}" * (len(found) > 1): cell for key, cell in found.items()}


def with_former_names(rows: Sequence[Row]) -> list[Row]:
    """Renames the rows of an earlier method if a newer one has the same name, to keep them apart.

    The rows of one benchmark need no renaming, but `ibau table` can join those of several.
    """
    newest: dict[str, float] = {}
    for row in rows:
        newest[row["defense"]] = max(newest.get(row["defense"], 0), row.get("method_version", 0))
    return [
        row | {"defense": row["defense"] + _FORMER}
        if "acc" in row and row.get("method_version", 0) < newest[row["defense"]]
        else row
        for row in rows
    ]
