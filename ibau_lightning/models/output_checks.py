"""Refuses a network whose output only looks like logits.

Behind a sigmoid or the like, a backdoor's large logit has no gradient: the defence would finish
and leave it there.
"""

import warnings
from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from ibau_lightning.errors import InputError
from ibau_lightning.models.classifier import Classifier, evaluating, uncompiled
from ibau_lightning.models.outputs import as_logits, candidates, scores_in, widths_read

_HEADS_TRIED = 6
_LARGE, _LARGER = 1e5, 1e7
_FEWEST_TO_COMPARE = 16


@torch.no_grad()
def check_outputs(classifier: Classifier, pixels: Tensor, labels: Tensor) -> None:
    """Refuse squashed outputs, or a wrong choice among several. Warn of other heads."""
    classifier = replace(classifier, network=uncompiled(classifier.network))
    with evaluating(classifier.network):
        if squash := _squash(classifier, pixels[:2]):
            raise InputError(
                f"The network's output is squashed by {squash}, which hides a backdoor from the "
                "defence: remove that last step, so that it returns logits. The weights stay valid."
            )
        if len(pixels) >= _FEWEST_TO_COMPARE and len(_candidates(classifier, pixels[:2])) > 1:
            _check_choice(classifier, pixels, labels)
    if doubt := other_heads(classifier, pixels[:2]):
        warnings.warn(doubt, stacklevel=2)


def other_heads(classifier: Classifier, pixels: Tensor) -> str | None:
    """A sentence for the user if the network returns class scores besides its logits."""
    network = uncompiled(classifier.network)
    weights = {n: p.detach().requires_grad_() for n, p in network.named_parameters() if p.ndim > 1}
    with evaluating(network), torch.inference_mode(False), torch.enable_grad():
        output = replace(classifier, network=network, weights=weights).output(pixels.clone())
        logits = scores_in(output, network, len(pixels))
        parts = [*output.values()] if isinstance(output, Mapping) else output
        parts = [*vars(parts).values()] if hasattr(parts, "__dataclass_fields__") else parts
        tensors = [logits, *(each for each in tree_leaves(parts) if isinstance(each, Tensor))]
        others = [each for each in candidates(tensors, len(pixels)) if not each.equal(logits)]
        alike = [each for each in others if each.shape == logits.shape]
        if not others or (alike and torch.stack(alike).mean(0).allclose(logits, atol=1e-5)):
            return None  # The heads of a distilled model are examined through their mean.

        def used_by(scores: Tensor) -> set[str]:
            if not scores.requires_grad:
                return set()
            found = torch.autograd.grad(
                scores.sum(), [*weights.values()], retain_graph=True, allow_unused=True
            )
            return {name for name, each in zip(weights, found, strict=True) if each is not None}

        # Features are an input of some layer, and come from weights that the logits use too.
        examined, read = used_by(logits), widths_read(network)
        heads = [each for each in others if each.shape[1] not in read or used_by(each) - examined]
    if not heads:
        return None
    return (
        f"The network seems to have {len(heads) + 1} heads, and only the one with "
        f"{logits.shape[1]} outputs is examined and cleaned. To examine another, give a module "
        "that returns only its logits."
    )


def _candidates(classifier: Classifier, pixels: Tensor) -> list[Tensor]:
    return candidates(classifier.output(pixels), len(pixels))


def _squash(classifier: Classifier, pixels: Tensor) -> str | None:
    """Logits grow with the last layer's weights. Whatever squashes them stops at its bound."""

    def scores(weights: dict[str, Tensor] | None) -> Tensor:
        output = replace(classifier, weights=weights).output(pixels)
        return scores_in(output, classifier.network, len(pixels))

    usual = scores(None)
    width = usual.shape[1]
    if width > 1 and (usual.logsumexp(1).abs() < 1e-2).all():
        return None  # A log-softmax is bounded above too, but it only shifts the logits.
    named = [(name, p) for name, p in classifier.network.named_parameters() if p.ndim >= 2]
    heads = [(name, p) for name, p in named if p.shape[1:].numel() == width != len(p)]
    heads += [(name, p) for name, p in named if len(p) == width]
    found = None
    for name, weight in reversed(heads[-_HEADS_TRIED:]):
        large = torch.cat([scores({name: weight * sign * _LARGE}) for sign in (1, -1)])
        if large.abs().allclose(usual.abs().repeat(2, 1), atol=1e-4):
            continue  # An auxiliary head, or one that normalises its weights.
        larger = torch.cat([scores({name: weight * sign * _LARGER}) for sign in (1, -1)])
        if not _stays(large.max(), larger.max()):
            return None
        found = found or _name(larger, _stays(large.min(), larger.min()))
    return found


def _stays(before: Tensor, after: Tensor) -> bool:
    return bool(after.isfinite() and after.isclose(before, rtol=0.5, atol=1e-3))


def _name(saturated: Tensor, bounded_below: bool) -> str:
    low, high = (round(float(end), 2) for end in saturated.aminmax())
    if not bounded_below:
        return f"a function that stops at {high:g}, such as a log-sigmoid"
    usual = {(0.0, 1.0): "a sigmoid or the like", (-1.0, 1.0): "a tanh or the like"}
    return usual.get((low, high), f"a sigmoid, tanh or clamp between {low:g} and {high:g}")


def _check_choice(classifier: Classifier, pixels: Tensor, labels: Tensor) -> None:
    def accuracy(logits: Tensor) -> float:
        return float((logits.argmax(1) == labels).float().mean())

    taken = classifier(pixels)
    best = max(map(as_logits, _candidates(classifier, pixels)), key=accuracy)
    if accuracy(best) > accuracy(taken) + 0.4:
        raise InputError(
            f"The network returns several tensors. The one taken for its logits is right on "
            f"{accuracy(taken):.0%} of the images, and another on {accuracy(best):.0%}: return "
            "only the logits, or a dict with `logits`."
        )
