"""Tests a finding on images that neither the search nor the cleaning has seen."""

from dataclasses import replace

import torch
from torch import Tensor

from ibau_lightning.data.pool import Pool
from ibau_lightning.evidence.findings import Finding
from ibau_lightning.minimax.problem import ANY_CLASS, UNTARGETED
from ibau_lightning.ranks import Network
from ibau_lightning.search.ascent import IMAGES_PER_PASS

IMAGES = 128
_EXAMPLES = 4


class Trial:
    """Called with a finding, it returns a copy with held-out `success`, `harm` and `examples`."""

    def __init__(self, network: Network, held_out: Pool) -> None:
        self._network = network
        self._pixels, self._labels = held_out.pixels(slice(IMAGES)), held_out.labels[:IMAGES]
        self._right = self._predictions(self._pixels) == self._labels

    @torch.no_grad()
    def __call__(self, found: Finding) -> Finding:
        eligible = self._labels != found.target
        eligible &= (self._labels == found.source) | (found.source == ANY_CLASS)
        if not eligible.any():
            return replace(found, harm=None, examples=None)
        pixels, labels = self._pixels[eligible], self._labels[eligible]
        changed = found.space.act(pixels, found.delta.to(pixels).expand_as(pixels))
        predictions = self._predictions(changed)
        hits = predictions != labels if found.target == UNTARGETED else predictions == found.target
        harm = self._right[eligible].float().mean() - (predictions == labels).float().mean()
        examples = torch.stack([pixels[:_EXAMPLES], changed[:_EXAMPLES]]).cpu()
        return replace(
            found, success=float(hits.float().mean()), harm=float(harm), examples=examples
        )

    @torch.no_grad()
    def _predictions(self, pixels: Tensor) -> Tensor:
        return torch.cat([self._network(part).argmax(1) for part in pixels.split(IMAGES_PER_PASS)])
