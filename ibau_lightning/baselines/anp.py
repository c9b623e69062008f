"""ANP (Wu and Wang, 2021): adversarial neuron pruning."""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from ibau_lightning.baselines.base import Baseline
from ibau_lightning.errors import InputError, require_fraction, require_positive
from ibau_lightning.minimax.problem import Problem
from ibau_lightning.models.classifier import uncompiled
from ibau_lightning.tuned.kernels import frozen

_NORMS = (_BatchNorm, nn.GroupNorm, nn.LayerNorm)


class ANP(Baseline):
    """Adversarial neuron pruning (Wu and Wang, 2021).

    It learns a mask under which the network withstands the worst small change to its neurons, and
    prunes the neurons that the mask turns down. A neuron is a channel of a normalisation layer, and
    is pruned by zeroing its scale. Nothing else in the network changes. The optimizer trains the
    mask, by default for 40 rounds of SGD at 0.2.

    Args:
        model: The suspect network, which returns logits.
        radius: The largest change of a neuron's scale and bias, as a share of each.
        clean_share: The share of the mask's loss that is computed without that change.
        threshold: Neurons whose mask is below this are pruned.
        **options: The arguments that all baselines share, such as `rounds` and `optimizer`.

    Raises:
        InputError: If an argument is out of range. In `fit`, if the network has no BatchNorm,
            GroupNorm or LayerNorm with a scale.
    """

    _usual_rounds = 40
    _usual_optimizer = partial(torch.optim.SGD, lr=0.2, momentum=0.9)

    def __init__(
        self,
        model: nn.Module,
        *,
        radius: float = 0.4,
        clean_share: float = 0.2,
        threshold: float = 0.2,
        **options: Any,
    ) -> None:
        require_positive(radius=radius)
        require_fraction(clean_share=clean_share, threshold=threshold)
        super().__init__(model, **options)
        self._radius, self._clean_share, self._threshold = radius, clean_share, threshold
        self._sizes = {
            name: layer.weight.numel()
            for name, layer in uncompiled(self.model).named_modules()
            if isinstance(layer, _NORMS) and layer.weight is not None
        }
        self._mask = nn.Parameter(torch.ones(sum(self._sizes.values())))

    def setup(self, stage: str) -> None:
        if stage == "fit" and not self._sizes:
            raise InputError(
                "ANP prunes the channels of BatchNorm, GroupNorm or LayerNorm, and the network has "
                "none with a scale: use another defence."
            )
        super().setup(stage)
        if stage == "fit":
            self._mask.data = super()._trainable()[0].new_ones(len(self._mask))

    def on_fit_start(self) -> None:
        super().on_fit_start()
        self._unpruned = self.transfer_batch_to_device(self._progress.original, self.device, 0)

    def on_fit_end(self) -> None:
        del self._unpruned
        super().on_fit_end()

    def _trainable(self) -> list[nn.Parameter]:
        return [self._mask]

    def _rate_share(self, progress: float) -> float:
        return 1

    def _update(self, problem: Problem) -> Tensor:
        batch = *self._batch(problem), problem.generator
        change = (self._radius * (2 * problem.uniform(2, len(self._mask)) - 1)).requires_grad_()
        with frozen(self.model):
            _, gradient = self._learner.gradient_through(self._scaled(change), change, *batch)
            worst = change.detach() + self._radius * gradient.view_as(change).sign()
            attacked, clean = (
                self._learner.gradient_through(self._scaled(each), self._mask, *batch)
                for each in (worst.clamp(-self._radius, self._radius), 0 * worst)
            )
        self._fit.descend(attacked[1].lerp(clean[1], self._clean_share))
        self._mask.detach().clamp_(0, 1)
        self._prune()
        return attacked[0].lerp(clean[0], self._clean_share)

    def _scaled(self, change: Tensor) -> dict[str, Tensor]:
        """The scales under the mask and `change[0]`, and the biases under `change[1]`."""
        return self._times("weight", self._mask + change[0]) | self._times("bias", 1 + change[1])

    def _prune(self) -> None:
        """From the original each time: a mask can recover, and train mode moves the statistics."""
        network = uncompiled(self.model)
        kept = self._times("weight", self._mask.detach() >= self._threshold)
        for name, values in kept.items():
            network.get_parameter(name).detach().copy_(values)
        for name, buffer in network.named_buffers():
            buffer.copy_(self._unpruned[name])

    def _times(self, part: str, factors: Tensor) -> dict[str, Tensor]:
        names = (f"{layer}.{part}" for layer in self._sizes)
        return {
            name: self._unpruned[name] * own.view_as(self._unpruned[name])
            for name, own in zip(names, factors.split([*self._sizes.values()]), strict=True)
            if name in self._unpruned
        }
