"""Rates any image, given the original model and the cleaned one."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from ibau_lightning.errors import InputError, first_line, require_format
from ibau_lightning.models.classifier import Classifier, evaluating
from ibau_lightning.screening.features import logits_and_features
from ibau_lightning.screening.margins import Spread, margin_drop, without_class_shifts
from ibau_lightning.screening.probes import FLAGGED_DROP, Probes, find_groups, matches
from ibau_lightning.screening.results import Accusation, Ratings
from ibau_lightning.weights.safetensors_files import write_safetensors

DETECTOR_FORMAT = 1
# What a full response to a probe adds to the score, in standard deviations of the margin drop.
_RESPONSE_WEIGHT = 8.0


@dataclass(frozen=True)
class Detector:
    """What screening has learned about one pair of models.

    Attributes:
        usual_drop: The spread of the margin drop over clean images that cleaning did not train on.
        accusations: The classes in which triggered images were found.
        probes: They recognise those images.
    """

    usual_drop: Spread
    accusations: tuple[Accusation, ...] = ()
    probes: tuple[Probes, ...] = ()

    def rate(self, original: Classifier, cleaned: Classifier, pixels: Tensor) -> Ratings:
        """Rate each image on its own, with one forward pass of each model."""
        return self.rate_passes(*forward_passes(original, cleaned, pixels))

    def rate_passes(self, before: Tensor, after: Tensor, features: Tensor) -> Ratings:
        """The same from the result of `forward_passes`."""
        predictions, responses = before.argmax(1), features.new_zeros(len(before))
        for probes in self.probes:
            if len(probes.whitening) != features.shape[1]:
                raise InputError("The screening belongs to another network: scan with this one.")
            responses = responses.maximum(probes.responses(features, predictions))
        drops, matched = (
            self.usual_drop.standardised(margin_drop(before, after)),
            matches(responses),
        )
        scores = drops + _RESPONSE_WEIGHT * responses
        flagged = matched & (drops > FLAGGED_DROP)
        return Ratings(predictions, after.argmax(1), scores, flagged, matched)

    def updated(self, before: Tensor, after: Tensor, features: Tensor) -> "Detector":
        """This detector, with probes for any trigger that it does not know among new images.

        The arguments are the result of `forward_passes` on those images.
        """
        unknown = torch.ones(len(before), dtype=torch.bool)
        for probes in self.probes:
            unknown &= ~matches(probes.responses(features, before.argmax(1)))
        before, after, features = before[unknown], after[unknown], features[unknown]
        predictions, changed = before.argmax(1), before.argmax(1) != after.argmax(1)
        drops = self.usual_drop.standardised(margin_drop(before, after))
        drops = without_class_shifts(drops, predictions, changed)
        groups = find_groups(features, before, drops, after.argmax(1))
        if groups.probes is None:
            return self
        by_target = {each.target: each for each in (*groups.accusations, *self.accusations)}
        accusations = tuple(sorted(by_target.values()))
        return replace(self, accusations=accusations, probes=(*self.probes, groups.probes))

    def as_state(self) -> dict[str, Any]:
        """Plain values and tensors, which a checkpoint can hold."""
        return {
            "usual_drop": [*self.usual_drop],
            "accusations": [[*each] for each in self.accusations],
            "probes": [each._asdict() for each in self.probes],
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Detector":
        return cls(
            Spread(*state["usual_drop"]),
            tuple(Accusation(*each) for each in state["accusations"]),
            tuple(Probes(**{k: v.cpu() for k, v in each.items()}) for each in state["probes"]),
        )

    def save(self, path: str | Path) -> None:
        state = self.as_state()
        tensors = {
            f"{index}.{name}": values.contiguous()
            for index, probes in enumerate(state.pop("probes"))
            for name, values in probes.items()
        }
        metadata = {"format_version": str(DETECTOR_FORMAT), "detector": json.dumps(state)}
        write_safetensors(Path(path), tensors, metadata)

    @classmethod
    def load(cls, path: str | Path) -> "Detector":
        try:
            with safe_open(path, "pt") as file:
                metadata = file.metadata()
                require_format(int(metadata["format_version"]), DETECTOR_FORMAT, str(path))
                probes = [
                    {name: file.get_tensor(f"{index}.{name}") for name in Probes._fields}
                    for index in range(len(file.keys()) // len(Probes._fields))
                ]
            return cls.from_state(json.loads(metadata["detector"]) | {"probes": probes})
        except InputError:
            raise
        except (SafetensorError, OSError, KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"{path} is not a screening that ibau wrote ({first_line(error)}): run the "
                "cleaning or the scan again."
            ) from error


@torch.no_grad()
def forward_passes(
    original: Classifier, cleaned: Classifier, pixels: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The logits of both models and the original's features, in float32 on the CPU."""
    with evaluating(original.network), evaluating(cleaned.network):
        before, layers = logits_and_features(original, pixels)
        return before.float().cpu(), cleaned(pixels).float().cpu(), torch.cat(layers, 1).cpu()
