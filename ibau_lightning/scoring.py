"""Measures a classifier against known attacks. No defence imports this."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from ibau_lightning.attacks import Attack
from ibau_lightning.errors import InputError
from ibau_lightning.metrics import AttackSuccessRate, CleanAccuracy, RobustAccuracy
from ibau_lightning.models.backends import full_float32
from ibau_lightning.ranks import Network


@torch.no_grad()
@full_float32()
def score(
    network: Network,
    batches: Iterable[tuple[Tensor, Tensor]],
    attacks: Sequence[Attack],
    num_classes: int,
    device: torch.device,
    collected: list[Tensor] | None = None,
) -> dict[str, float]:
    """Measures clean accuracy, and each attack's success on the same images with its trigger.

    Under DDP, each rank gives its own share of the batches, and all ranks get the whole result.

    Args:
        network: A function from pixels to logits.
        batches: Clean images in [0, 1], with their true labels.
        attacks: The attacks to measure; there may be none.
        num_classes: The number of the network's classes.
        device: Where the network is.
        collected: If given, the predictions for each clean batch are appended to it.

    Returns:
        `acc` as a fraction. With attacks, also the means of their `asr`, `asr_paper` and `ra`.
        With several attacks, also the ASR of each as `asr_0`, `asr_1` and so on.

    Raises:
        InputError: If an attack applies to none of the images.
    """
    accuracy = CleanAccuracy().to(device)
    tallies: list[dict[str, Metric]] = [
        {
            "asr": AttackSuccessRate().to(device),
            "asr_paper": AttackSuccessRate(paper_form=True).to(device),
            "ra": RobustAccuracy().to(device),
        }
        for _ in attacks
    ]
    for pixels, labels in batches:
        predictions = network(pixels.to(device)).argmax(1)
        accuracy.update(predictions, labels.to(device))
        if collected is not None:
            collected.append(predictions)
        for attack, tally in zip(attacks, tallies, strict=True):
            chosen = attack.applies_to(labels)
            if chosen.any():
                logits = network(attack.trigger(pixels[chosen]).to(device))
                true = labels[chosen].to(device)
                for metric in tally.values():
                    metric.update(logits, true, attack.targets_of(true, num_classes))

    scores = {"acc": accuracy.compute()}
    for name in tallies[0] if tallies else ():
        scores[name] = torch.stack([tally[name].compute() for tally in tallies]).mean()
    if len(tallies) > 1:
        scores |= {f"asr_{index}": tally["asr"].compute() for index, tally in enumerate(tallies)}
    if any(value.isnan() for value in scores.values()):
        raise InputError(
            "No scoring image can show the attack: add some from outside its target class."
        )
    return {name: round(float(value), 6) for name, value in scores.items()}


def worst_asr(scores: Mapping[str, Any]) -> float:
    """The highest ASR of any trigger. The mean of several would hide one that still works."""
    return max(value for key, value in scores.items() if re.fullmatch(r"asr(_\d+)?", key))
