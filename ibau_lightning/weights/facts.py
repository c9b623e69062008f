"""What a timm or transformers model says of its classes and of the images that it takes."""

import sys
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from ibau_lightning.models.classifier import Classifier, input_channels, uncompiled
from ibau_lightning.models.modes import evaluating

# No network takes this side, so an image that keeps it was not resized.
_PROBE_SIDE = 1016
_BAND = 0.25


@dataclass(frozen=True)
class ModelFacts:
    """What a model declares about itself. A field is None where it does not say.

    Attributes:
        class_names: One for each output, all different.
        synonyms: All that each class may be called. Two classes may share a synonym.
        image_size: Height and width.
        crop: Images are resized to `image_size / crop`, and their centre is cut out.
        squash: Both sides are resized, rather than the shorter one.
        interpolation: The name of a `PIL.Image.Resampling`, in lower case.
        mean: For pixels in [0, 1], in the order of the network's channels.
        bgr: The network takes blue, green, red.
        transform: The library's own function from an image to the network's input.
        missing_normalisation: Why `mean` and `std` are unknown, though the network may need them.
        problem_type: The task in a transformers config, such as "multi_label_classification".
    """

    class_names: list[str] | None = None
    synonyms: list[tuple[str, ...]] | None = None
    image_size: tuple[int, int] | None = None
    channels: int | None = None
    crop: float | None = None
    squash: bool = False
    interpolation: str | None = None
    mean: tuple[float, ...] | None = None
    std: tuple[float, ...] | None = None
    bgr: bool = False
    transform: Callable[[Image.Image], Tensor] | None = field(default=None, compare=False)
    missing_normalisation: str | None = None
    problem_type: str | None = None


def facts_of(network: nn.Module) -> ModelFacts | None:
    """What the timm or transformers model in `network` declares, or None if it holds none.

    A wrapper may preprocess the images or add a head. One trial pass shows which facts still hold
    outside it. Nothing is downloaded.
    """
    network = uncompiled(network)
    declaring = ((layer, _own_facts(layer)) for layer in network.modules())
    inner, facts = next(((layer, facts) for layer, facts in declaring if facts), (network, None))
    if facts is None or inner is network:
        return facts
    channels = facts.channels or input_channels(inner) or 3
    colour = torch.linspace(0.2, 0.7, channels).to(next(network.parameters()).device)
    pixels = colour[:, None, None].expand(2, -1, *(facts.image_size or (224, 224)))
    given, same_logits = _trial_pass(network, inner, pixels)
    if given is None:
        doubt = (
            f"The network holds a {type(inner).__name__}, whose own mean and std were not applied "
            "since it could not be seen what input it gets."
        )
        return ModelFacts(missing_normalisation=doubt)
    if not same_logits:
        facts = replace(facts, class_names=None, synonyms=None)
    if given.shape[1] != channels or not given.mean((0, 2, 3)).allclose(colour, atol=0.01):
        # The wrapper normalises the images itself.
        facts = replace(facts, mean=None, std=None, bgr=False, missing_normalisation=None)
    if given.shape[2:] != pixels.shape[2:]:  # It resizes them itself.
        facts = replace(facts, image_size=None, crop=None, interpolation=None, transform=None)
    return facts


@torch.no_grad()
def _trial_pass(network: nn.Module, inner: nn.Module, pixels: Tensor) -> tuple[Tensor | None, bool]:
    """The images that reach `inner`, and whether `network` returns the logits of `inner`."""
    given: list[Tensor] = []

    def record(layer: nn.Module, args: Any, kwargs: Any) -> None:
        tensors = (each for each in tree_leaves((args, kwargs)) if isinstance(each, Tensor))
        if not given:
            given.extend(each.float().clone() for each in tensors if each.ndim == 4)

    # Its layers are watched too, since a wrapper may call `forward_features` or `forward` itself.
    layers = [layer for layer in inner.modules() if not isinstance(layer, torch.jit.ScriptModule)]
    hooks = [layer.register_forward_pre_hook(record, with_kwargs=True) for layer in layers]
    try:
        with evaluating(network):
            logits = Classifier(network)(pixels)
            own = Classifier(inner)(given[0])
        return given[0], logits.shape == own.shape and logits.allclose(own, 1e-2, 1e-2)
    except Exception:  # The wrapper may refuse this size in any way, or `inner` have no logits.
        return (given[0] if given else None), False
    finally:
        for hook in hooks:
            hook.remove()


def _own_facts(network: nn.Module) -> ModelFacts | None:
    """The facts of a timm or transformers model, or None for any other module."""
    # Not `getattr`: some wrappers pass on the attributes of the model within them.
    if isinstance(vars(network).get("pretrained_cfg"), Mapping):
        return timm_facts(network)
    if not is_from_transformers(network):
        return None
    try:
        processor = image_processor(network.name_or_path, network.config)
    except (OSError, ValueError):  # It was built from a config, or came without one.
        processor = None
    return transformers_facts(network, processor)


def is_from_transformers(network: nn.Module) -> bool:
    models = sys.modules.get("transformers.modeling_utils")
    return models is not None and isinstance(network, models.PreTrainedModel)


def timm_facts(network: Any) -> ModelFacts:
    from timm.data import create_transform, resolve_input_data_config

    data, declared = resolve_input_data_config(network), network.pretrained_cfg
    channels, *recommended = data["input_size"]
    built_for = getattr(getattr(network, "patch_embed", None), "img_size", None)
    height, width = built_for if isinstance(built_for, tuple) else recommended
    data["input_size"] = channels, height, width
    return ModelFacts(
        **_timm_classes(declared, getattr(network, "num_classes", 0)),
        image_size=(height, width),
        channels=channels,
        crop=min(1.0, data["crop_pct"]),
        squash=data["crop_mode"] == "squash",
        interpolation=data["interpolation"],
        mean=tuple(data["mean"]),
        std=tuple(data["std"]),
        transform=create_transform(**data),
    )


def image_processor(source: Any, config: Any) -> Any:
    from transformers import AutoImageProcessor

    return AutoImageProcessor.from_pretrained(
        source, config=config, trust_remote_code=False, local_files_only=True
    )


def transformers_facts(network: Any, processor: Any) -> ModelFacts:
    named = network.config.id2label or {}
    labels = [str(named.get(i, f"LABEL_{i}")) for i in range(network.config.num_labels)]
    unnamed = all(label == f"LABEL_{index}" for index, label in enumerate(labels))
    vision = getattr(network.config, "vision_config", network.config)
    side, channels = getattr(vision, "image_size", None), getattr(vision, "num_channels", 3)
    facts: dict[str, Any] = {
        "image_size": (side, side) if isinstance(side, int) else side and tuple(side),
        "channels": channels,
        "problem_type": getattr(network.config, "problem_type", None),
    }
    facts |= {} if unnamed else _classes(labels, _wordnet_ids(labels))
    if processor is None:
        facts["missing_normalisation"] = (
            "The model comes without an image processor (preprocessor_config.json), so its mean "
            "and std are unknown."
        )
    else:
        facts |= _measured(processor, "L" if channels == 1 else "RGB")
    return ModelFacts(**facts)


def _measured(processor: Any, mode: str) -> dict[str, Any]:
    """The facts that test images reveal. Each family reads its settings in its own way."""

    def process(card: np.ndarray) -> Tensor:
        return _processed(processor, Image.fromarray(card).convert(mode)).double()

    def card(colour: Any, widths: int = 1, share: float = 1) -> np.ndarray:
        """Black, with an upright band of `colour` in the middle."""
        pixels = np.zeros((_PROBE_SIDE, widths * _PROBE_SIDE, 3), np.uint8)
        margin = round(pixels.shape[1] * (1 - share) / 2)
        pixels[:, margin : pixels.shape[1] - margin] = colour
        return pixels

    dark = process(card(0))
    black, white = dark.mean((1, 2)), process(card(255)).mean((1, 2))

    def brightness(pixels: np.ndarray) -> Tensor:
        return (process(pixels).mean((1, 2)) - black) / (white - black)

    facts: dict[str, Any] = {
        "mean": _rounded(black / (black - white)),
        "std": _rounded(1 / (white - black)),
        "bgr": bool(brightness(card((255, 0, 0))).argmax() == 2),
    }
    _, height, width = dark.shape
    if width == _PROBE_SIDE:
        return facts
    # The more is cut away, the more of the rest the band fills.
    filled, filled_if_wide = (float(brightness(card(255, n, _BAND)).mean()) for n in (1, 2))
    return facts | {
        "image_size": (height, width),
        "crop": min(1.0, width / round(width * filled / _BAND)),
        "squash": filled_if_wide < 1.5 * filled,
        "interpolation": Image.Resampling(processor.resample).name.lower(),
        "transform": partial(_processed, processor),
    }


def _processed(processor: Any, image: Image.Image) -> Tensor:
    return processor(image, return_tensors="pt")["pixel_values"][0]


def _rounded(values: Tensor) -> tuple[float, ...]:
    return tuple(float(f"{value:.6g}") + 0.0 for value in values.tolist())


def _timm_classes(declared: Mapping[str, Any], count: int) -> dict[str, Any]:
    if declared.get("num_classes") != count:  # It has a new head.
        return {}
    names, descriptions = declared.get("label_names"), declared.get("label_descriptions") or {}
    if not names:
        imagenet = _imagenet(count)
        return _classes([*imagenet.values()], [*imagenet]) if imagenet else {}
    by_index = names if isinstance(names, Mapping) else dict(enumerate(names))
    ids = [str(by_index.get(i, by_index.get(str(i), i))) for i in range(count)]
    descriptions = _imagenet(count) | descriptions
    return _classes([str(descriptions.get(each, each)) for each in ids], ids)


def _imagenet(count: int) -> dict[str, str]:
    """Descriptions by WordNet id, for the part of ImageNet that has `count` classes."""
    if not find_spec("timm"):
        return {}
    from timm.data import ImageNetInfo, infer_imagenet_subset

    subset = infer_imagenet_subset({"num_classes": count})
    if not subset:
        return {}
    info = ImageNetInfo(subset)
    return {name: info.label_name_to_description(name) for name in info.label_names()}


def _wordnet_ids(labels: Sequence[str]) -> list[str]:
    """If the labels are ImageNet's, in its order; empty texts otherwise."""
    background = int(len(labels) == 1001)
    imagenet = _imagenet(len(labels) - background)
    pairs = zip(labels[background:], imagenet.values(), strict=False)
    if sum(label.split(",")[0] == known.split(",")[0] for label, known in pairs) > len(labels) / 2:
        return [""] * background + [*imagenet]
    return [""] * len(labels)


def _classes(descriptions: Sequence[str], ids: Sequence[str]) -> dict[str, Any]:
    """A description is a list of synonyms. A class is shown by its first, if that is its own."""
    parts = [[part.strip() for part in each.split(",")] for each in descriptions]
    firsts, wholes = Counter(each[0] for each in parts), Counter(descriptions)
    names, synonyms = [], []
    for index, (whole, split, id_) in enumerate(zip(descriptions, parts, ids, strict=True)):
        name = split[0] if firsts[split[0]] == 1 else whole
        names.append(name if wholes[whole] == 1 else f"{whole} ({id_ or index})")
        synonyms.append(tuple(dict.fromkeys(filter(None, (id_, whole, *split, names[-1])))))
    return {"class_names": names, "synonyms": synonyms}
