"""Fills a recipe's choices into a config, so that changing one setting changes only that one.

jsonargparse completes a part that a config gives with the defaults of its class, which need not be
the recipe's. So the recipe's own values have to go underneath the config before it is parsed.
"""

from collections.abc import Mapping
from typing import Any

from ibau_lightning.errors import InputError
from ibau_lightning.recipes import recipe_named
from ibau_lightning.training.describing import describe

_PARTS = ("search", "ball", "loss", "indirect")
_OTHERS = ("rounds", "steps_per_round", "optimizer", "scheduler", "max_accuracy_drop")
_CLASS = "class_path"


def underlay(stated: Mapping[str, Any], *, complete: bool = False) -> dict[str, Any]:
    """Returns the recipe's values that belong underneath a config's arguments for `IBAUModule`.

    Args:
        stated: Those arguments, in any form that jsonargparse takes, or from `normalised`.
        complete: Return the values of the arguments that the config does not mention, too.
    """
    stated = normalised(stated)
    name, effort = (stated.get(key, {}).get(_CLASS) for key in ("recipe", "effort"))
    try:
        recipe = recipe_named(name or "default", effort or "standard")
    except InputError:  # The parser will say what is wrong.
        return {}
    values = {key: getattr(recipe, key)() for key in _PARTS}
    values |= {key: getattr(recipe, key) for key in _OTHERS}
    described = describe(values)
    if "batch_size" in stated.get("loss", {}):
        _let_perturbed_follow(described["loss"], recipe.loss, stated["loss"]["batch_size"])
    return _compatible({k: v for k, v in described.items() if complete or k in stated}, stated)


def with_recipe(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Returns a dict of arguments for `IBAUModule`, with each part completed by the recipe."""
    return _merged(underlay(arguments), arguments)


def normalised(value: Any) -> dict[str, Any]:
    """Returns a config's value as a tree without `init_args`. Each leaf is under `class_path`."""
    if not isinstance(value, Mapping):
        return {_CLASS: value}
    tree: dict[str, Any] = {}
    for key, each in value.items():
        first, _, rest = str(key).partition(".")
        branch = each if key == _CLASS else normalised({rest: each} if rest else each)
        tree = overlaid(tree, branch if first == "init_args" else {first: branch})
    return tree


def overlaid(below: Mapping[str, Any], above: Mapping[str, Any]) -> dict[str, Any]:
    """Joins two trees from `normalised`, of which the second wins."""
    return dict(below) | {
        key: value if key == _CLASS else overlaid(below.get(key, {}), value)
        for key, value in above.items()
    }


def _let_perturbed_follow(loss: dict[str, Any], factory: Any, batch: Mapping[str, Any]) -> None:
    """A loss derives `perturbed` from a new batch size, unless the recipe sets one that fits."""
    own, size = getattr(factory, "keywords", {}).get("perturbed"), batch.get(_CLASS)
    if own is None or (isinstance(size, int) and own > size):
        loss["init_args"].pop("perturbed", None)


def _compatible(values: Mapping[str, Any], stated: Mapping[str, Any]) -> dict[str, Any]:
    """Leaves out each part for which the config names another class, which has its own defaults."""
    kept = {}
    for key, value in values.items():
        given = stated.get(key, {})
        if not (isinstance(value, Mapping) and _CLASS in value):
            kept[key] = value
        elif _name(given.get(_CLASS, value[_CLASS])) == _name(value[_CLASS]):
            kept[key] = {**value, "init_args": _compatible(value["init_args"], given)}
    return kept


def _merged(values: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    merged = {**values, **given}
    for key in values.keys() & given.keys():
        part, stated = values[key], given[key]
        if isinstance(part, Mapping) and isinstance(stated, Mapping | str):
            stated = {_CLASS: stated} if isinstance(stated, str) else stated
            is_spec = _CLASS in stated or "init_args" in stated
            spec = stated if is_spec else {"init_args": stated}
            if isinstance(arguments := spec.get("init_args") or {}, Mapping):
                merged[key] = {**part, **spec, "init_args": _merged(part["init_args"], arguments)}
    return merged


def _name(class_path: Any) -> str:
    return str(class_path).rpartition(".")[2]
