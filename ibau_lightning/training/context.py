"""Everything that one fit of a defence works with. It is made when the fit starts."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from ibau_lightning.data.pool import Pool
from ibau_lightning.minimax.balls import PixelRange
from ibau_lightning.minimax.hypergradient import assign_gradient
from ibau_lightning.minimax.problem import Problem
from ibau_lightning.models.classifier import Classifier, evaluating
from ibau_lightning.ranks import Network, across_ranks
from ibau_lightning.training.guard import Guard, logits_of
from ibau_lightning.training.progress import Progress, Schedule

Weights = Mapping[str, Tensor]
PROBE_IMAGES = 8


@dataclass(kw_only=True)
class FitContext:
    """The network, the images, the optimizer and the progress of a fit.

    Attributes:
        plain: The network as a function of pixels, with its own layers and on this rank alone.
        classifier: The same function by the fastest path. `network` spreads it over the ranks.
        original: That path with the weights from before the first step, over all ranks.
        images: The images that are trained on. A method may replace them between steps.
        guard: The held-out images, and the test that accuracy has not collapsed on them.
        parameters: What the optimizer changes.
        take_step: Steps the optimizer and the scheduler, through Lightning.
        pruned: Each pruned parameter, and where it must stay zero.
        skipped: Counts the steps without a finite gradient, on the device.
        log: Takes values to show in the logs, without waiting for the device.
    """

    plain: Classifier
    classifier: Classifier
    original: Network
    num_classes: int
    images: Pool
    guard: Guard
    schedule: Schedule
    progress: Progress
    parameters: list[nn.Parameter]
    optimizer: Optimizer
    take_step: Callable[[], None]
    pruned: list[tuple[Tensor, Tensor]]
    skipped: Tensor
    log: Callable[[dict[str, Tensor]], None]

    @property
    def model(self) -> nn.Module:
        """The user's network, outside `torch.compile`."""
        return self.plain.network

    @property
    def network(self) -> Network:
        return across_ranks(self.classifier)

    @property
    def state(self) -> dict[str, Any]:
        """The method's own tensors and plain values. Checkpoints keep whatever is put here."""
        return self.progress.method

    @property
    def device(self) -> torch.device:
        return self.skipped.device

    @property
    def total_steps(self) -> int:
        return self.schedule.total_steps(self.progress)

    @property
    def remaining(self) -> float:
        """The steps that are left, as a share of one whole schedule."""
        rounds, steps_per_round = self.schedule
        return (self.total_steps - self.progress.step) / (rounds * steps_per_round)

    @property
    def between_rounds(self) -> bool:
        return self.progress.step % self.schedule.steps_per_round == 0

    def probe(self) -> Tensor:
        """Returns a few images to try the network on."""
        return self.images.pixels(slice(PROBE_IMAGES))

    def problem(self, generator: torch.Generator | None = None) -> Problem:
        """Returns what the next step works with, by default with that step's own random numbers."""
        seed = self.progress.seed * 1_000_003 + self.progress.step
        round_index, step_in_round = divmod(self.progress.step, self.schedule.steps_per_round)
        return Problem(
            self.network,
            self.images,
            self.num_classes,
            PixelRange(),
            generator or torch.Generator(self.device).manual_seed(seed),
            round_index=round_index,
            step_in_round=step_in_round,
            plain=self.plain,
        )

    def descend(self, gradient: Tensor) -> None:
        """Steps along `gradient`, which joins all parameters. If not finite, it counts as 0."""
        finite = gradient.norm().isfinite()
        self.skipped += ~finite
        assign_gradient(self.parameters, torch.where(finite, gradient, 0))
        self.take_step()
        for weight, zeros in self.pruned:
            weight.data.masked_fill_(zeros, 0)

    def held_out_logits(self, weights: Weights | None = None) -> Tensor:
        """Returns the logits on the guard's images, with `weights` in place of the network's."""
        classifier = self.classifier.with_weights(weights) if weights else self.classifier
        with evaluating(self.model), torch.autocast(self.device.type, enabled=False):
            return logits_of(across_ranks(classifier), self.guard.images)

    def check_round(self, mean_weights: Weights) -> None:
        """Keeps the weights as the last good ones, or else goes back to those and stops the run.

        Args:
            mean_weights: If there are any, the guard judges and keeps these in place of the latest.
        """
        progress, guard = self.progress, self.guard
        progress.skipped_steps = int(self.skipped)
        finite = all(values.isfinite().all() for values in self.parameters)
        healthy = finite and not any(values.isnan().any() for values in self.model.buffers())
        if guard.allowed_drop is not None:
            logits = self.held_out_logits(mean_weights)
            healthy &= not guard.has_lost(logits, guard.allowed_drop)
            if self.between_rounds:
                self.log({"held_out_acc": guard.accuracy(logits)})
        if healthy:
            means = {name: values.cpu() for name, values in mean_weights.items()}
            progress.last_good = snapshot(self.model) | means
        else:
            self.model.load_state_dict(progress.last_good, strict=False)
            progress.stopped_by_guard = True


def snapshot(network: nn.Module) -> dict[str, Tensor]:
    """Returns a copy of the parameters and buffers, on the CPU."""
    named = [*network.named_parameters(), *network.named_buffers()]
    return {name: values.detach().to("cpu", copy=True) for name, values in named}
