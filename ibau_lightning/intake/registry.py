"""Builds a network from its name, sized to fit a weights file."""

import difflib
import inspect
import math
import pkgutil
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from ibau_lightning.errors import InputError, first_line
from ibau_lightning.intake.new_heads import fit_other_heads, new_head
from ibau_lightning.models import vgg
from ibau_lightning.models.cifar_resnet import CifarResNet
from ibau_lightning.models.resnet import PreActResNet18, SmallResNet
from ibau_lightning.models.wide_resnet import WideResNet
from ibau_lightning.tuned.precision import narrow_like
from ibau_lightning.weights.files import StoredWeights, read_weights
from ibau_lightning.weights.keys import matches
from ibau_lightning.weights.loading import fill

Builder = Callable[..., nn.Module]

BUILT_IN: dict[str, Builder] = {
    "small_vgg": vgg.SmallVGG,
    "small_resnet": SmallResNet,
    "preactresnet18": PreActResNet18,
}
_CIFAR_RESNETS = {f"resnet{depth}": depth for depth in (20, 32, 44, 56, 110)}
MAX_CLASSES = 100_000
# Unlikely as the width of a layer, so that it shows where the class count goes.
_PROBE_CLASSES = 1237


def load_model(
    name: str, weights: str | Path, arguments: Mapping[str, Any], key: str | None = None
) -> nn.Module:
    """The network called `name`, holding `weights`. `arguments` overrule what they imply."""
    stored = read_weights(weights)
    builder, takes_classes = _find(name, stored)
    implied: dict[str, Any] = {}
    head, stored_heads = None, {}
    if takes_classes:
        network = _build(name, builder, {**arguments, "num_classes": _PROBE_CLASSES})
        probe = network.state_dict()
        best = matches(stored, probe)[0]
        head = new_head(network, _PROBE_CLASSES, best.missing, best.unexpected)
        stored_heads = {
            name: tensor
            for name, tensor in best.tensors.items()
            if probe[name].shape[:1] == (_PROBE_CLASSES,)
        }
    if takes_classes and "num_classes" not in arguments:
        found = best.tensors
        heads = [*stored_heads.values(), *([head.weight] if head else [])]
        # The least, so that a small file cannot have a huge layer built.
        if counts := [len(each) for each in heads if each.ndim and each.numel()]:
            implied["num_classes"] = min(counts)
        if getattr(builder, "func", builder) in (*BUILT_IN.values(), CifarResNet, WideResNet):
            implied |= _implied_images(found)
    if implied.get("num_classes", 0) > MAX_CLASSES:
        raise InputError(f"{weights} has over {MAX_CLASSES} classes, the limit: check the file.")
    if isinstance(given := arguments.get("num_classes"), int | float) and given > MAX_CLASSES:
        raise InputError(f"num_classes={given} is over the limit of {MAX_CLASSES}: correct it.")
    network = _build(name, builder, {**implied, **arguments})
    fit_other_heads(network, stored_heads, replaced=head is not None)
    if head:
        head.put_on(network)
    fill(network, stored, weights, key)
    if getattr(network, "transform_input", None) is False and "transform_input" not in arguments:
        warnings.warn(
            f"A weights file does not record the `transform_input` of {name}, so it is taken to be "
            "false. If the network was fine-tuned from torchvision's pretrained weights, set it to "
            "true in model_args.",
            stacklevel=3,
        )
    narrow_like(network, (tensor for each in stored for tensor in each.tensors.values()))
    return network


def _find(name: str, stored: list[StoredWeights]) -> tuple[Builder, bool]:
    """The builder, and whether it takes `num_classes`."""
    spelling = name.lower().replace("_", "").replace("-", "")
    for known, builder in BUILT_IN.items():
        if known.replace("_", "") == spelling:
            return builder, True
    if spelling in _CIFAR_RESNETS:
        named_fc = any(key.endswith("fc.weight") for each in stored for key in each.tensors)
        head: Any = "fc" if named_fc else "linear"
        return partial(CifarResNet, _CIFAR_RESNETS[spelling], head=head), True
    if sizes := re.fullmatch(r"wrn[-_]?(\d{2,3})[-_](\d{1,2})", name.lower()):
        return partial(WideResNet, int(sizes[1]), int(sizes[2])), True
    if "." in name or ":" in name:
        try:
            builder = pkgutil.resolve_name(name)
            options = inspect.signature(builder).parameters
        except Exception as error:  # Importing runs the user's code, which may fail in any way.
            raise InputError(
                f"model={name!r} cannot be imported ({first_line(error)}): give "
                "package.module.Class, importable from the current folder."
            ) from error
        return builder, "num_classes" in options or _package(builder) in ("torchvision", "timm")

    from torchvision import models  # Slow to import, and often not needed.

    if name.lower() not in (names := models.list_models(models)):
        raise InputError(
            f"model={name!r} is unknown{_closest(name, [*BUILT_IN, *_CIFAR_RESNETS, *names])}: "
            f"give one of {', '.join(BUILT_IN)}, resnet20, wrn16_1, a torchvision name such as "
            "resnet18, or an import path such as my_package.nets.MyNet, or timm.create_model with "
            "model_name in model_args."
        )
    builder = models.get_model_builder(name)
    if name.lower() in ("googlenet", "inception_v3"):
        auxiliary = any("aux" in key.lower() for key in stored[0].tensors)
        builder = partial(builder, aux_logits=auxiliary, init_weights=False)
    return builder, True


def _build(name: str, builder: Builder, arguments: Mapping[str, Any]) -> nn.Module:
    try:
        model = builder(**arguments)
    except InputError:
        raise
    except Exception as error:  # timm raises RuntimeError, and others assert or look up a key.
        hint = ""
        if _package(builder) == "timm" and "Unknown model" in str(error):
            hint = _closest(str(arguments.get("model_name")), sys.modules["timm"].list_models())
        raise InputError(
            f"model={name!r} cannot be built ({first_line(error)}){hint}: correct model_args."
        ) from error
    if not isinstance(model, nn.Module):
        raise InputError(f"model={name!r} gave a {type(model).__name__}: name a torch.nn.Module.")
    return model


def _package(builder: Builder) -> str:
    return str(getattr(builder, "__module__", "")).partition(".")[0]


def _closest(name: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(name.lower(), list(known), n=1, cutoff=0.75)
    return f", and the closest name is {close[0]}" if close else ""


def _implied_images(tensors: Mapping[str, Tensor]) -> dict[str, int]:
    implied = {}
    stem = tensors.get("features.0.weight", tensors.get("conv1.weight"))
    if stem is not None and stem.ndim == 4 and stem.shape[1] <= 64:
        implied["in_channels"] = stem.shape[1]
    head = tensors.get("classifier.weight")
    if head is not None and head.ndim == 2 and 0 < head.numel() < 2**31:
        implied["image_size"] = max(1, math.isqrt(head.shape[1] // vgg.BLOCKS[-1][0])) * 8
    return implied
