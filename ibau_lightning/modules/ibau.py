"""I-BAU: adversarial unlearning of backdoors by the implicit hypergradient."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, Literal

from lightning import Callback
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from ibau_lightning._compat.arguments import ignore_extra_rounds
from ibau_lightning._compat.checkpoints import upgrade_ibau_checkpoint
from ibau_lightning.data.batches import check_labels
from ibau_lightning.data.gathering import gather_pool
from ibau_lightning.data.pool import Pool
from ibau_lightning.efforts import Effort
from ibau_lightning.errors import InputError, require_fraction, require_positive
from ibau_lightning.minimax.balls import Ball
from ibau_lightning.minimax.indirect import IndirectTerm
from ibau_lightning.minimax.losses import OuterLoss
from ibau_lightning.minimax.problem import Search, affordable
from ibau_lightning.models.classifier import evaluating
from ibau_lightning.modules.base import (
    OptimizerFactory,
    SchedulerFactory,
    eager_classifier_of,
    set_images_per_pass,
)
from ibau_lightning.modules.defence import DefenceModule
from ibau_lightning.optim import WhitenedMomentum
from ibau_lightning.ranks import in_lockstep
from ibau_lightning.recipes import RecipeName, recipe_named
from ibau_lightning.screening.detector import Detector
from ibau_lightning.training.context import Weights
from ibau_lightning.training.minimax_step import MinimaxStep
from ibau_lightning.training.progress import SETTINGS_KEY
from ibau_lightning.training.step import Parts, Step
from ibau_lightning.training.timing import TimeLeft, seconds_per_image
from ibau_lightning.unlearning.bank_search import as_bank_search
from ibau_lightning.unlearning.budget import Budget
from ibau_lightning.unlearning.candidates import Candidates, space_names
from ibau_lightning.unlearning.settings import EFFORTS
from ibau_lightning.unlearning.step import UnlearningStep, bank_in, needs_bank

# In a type, it lets a config give this optimizer's arguments without its class.
WhitenedFactory = Callable[[Iterable], WhitenedMomentum]


class IBAUModule(DefenceModule):
    """Removes a backdoor from `model`, in place, given a loader of images.

    The default recipe screens those images, so some of them may carry the trigger. The paper's
    recipes need clean ones.

    Args:
        model: The suspect network, which returns logits.
        weights: A file of weights to load into `model` first, as `load_weights` does.
        mean: The mean of each channel, if the network takes normalised images. The loader must
            then give images in [0, 1], which are normalised after δ is added.
        std: The standard deviation of each channel, which goes with `mean`.
        recipe: Chooses each argument from `rounds` to `max_accuracy_drop` that is not given.
            "default" is our method, and "paper" the paper's. "algorithm1" is Algorithm 1 as
            printed, and "released" is one round of the authors' code.
        effort: How long the default recipe works: "quick", "standard" or "thorough". The other
            recipes take no notice of it.
        accuracy_budget: The most accuracy that the default recipe aims to lose, as a fraction. A
            larger budget lets it unlearn more. The paper's recipes have no budget.
        screen: Look for images that carry a trigger among those that are given. Turn it off only
            if they are known to be clean. The paper's recipes never screen.
        trusted: Images that are known to be clean, for screening to start from.
        batch_scale: Take batches that are this many times larger, in as many times fewer steps,
            to keep a GPU or several busy. Only for the default recipe.
        images_per_pass: The most images whose activations are held at once. By default as many as
            the device's memory allows.
        rounds: The number of rounds. Each begins with a search for δ, and is one of Lightning's
            epochs.
        extra_rounds: Deprecated, and without effect.
        steps_per_round: How many times the weights are updated after each search.
        search: Solves the inner problem, which is to find the δ that misleads the network most.
        ball: The bound on δ; by default an ℓ2 ball of radius 10.
        loss: The outer loss, which the weights descend.
        indirect: How the indirect term of the hypergradient is computed.
        optimizer: Makes the outer optimizer from the parameters.
        scheduler: Makes the scheduler, which steps with the optimizer. In the default recipe the
            rate warms up, and then falls linearly to zero.
        max_accuracy_drop: The loss of held-out accuracy at which the run stops and the last good
            weights return; null for no guard. The default recipe has 0.15.
        tuned: Run the network with fused layers and in lower precision, wherever that leaves its
            logits as they are.

    Raises:
        InputError: If an argument is out of range, or `weights` does not fit `model`.

    Example:
        >>> module = IBAUModule(model)
        >>> lightning.Trainer().fit(module, clean_loader)
        >>> module.outcome
        'completed'
    """

    def __init__(
        self,
        model: nn.Module,
        *,
        weights: str | Path | None = None,
        mean: Sequence[float] | None = None,
        std: Sequence[float] | None = None,
        recipe: RecipeName = "default",
        effort: Effort = "standard",
        accuracy_budget: float = 0.02,
        screen: bool = True,
        trusted: Dataset | DataLoader | None = None,
        batch_scale: int = 1,
        images_per_pass: int | None = None,
        rounds: int | None = None,
        extra_rounds: int | None = None,
        steps_per_round: int | None = None,
        search: Search | None = None,
        ball: Ball | None = None,
        loss: OuterLoss | None = None,
        indirect: IndirectTerm | None = None,
        optimizer: WhitenedFactory | OptimizerFactory | None = None,
        scheduler: SchedulerFactory | None = None,
        max_accuracy_drop: float | Literal["recipe"] | None = "recipe",
        tuned: bool = True,
    ) -> None:
        require_fraction(accuracy_budget=accuracy_budget)
        require_positive(batch_scale=batch_scale)
        ignore_extra_rounds(extra_rounds)
        usual = recipe_named(recipe, effort, batch_scale)
        super().__init__(
            model,
            weights=weights,
            mean=mean,
            std=std,
            rounds=usual.rounds if rounds is None else rounds,
            steps_per_round=usual.steps_per_round if steps_per_round is None else steps_per_round,
            optimizer=optimizer or usual.optimizer,
            scheduler=scheduler or usual.scheduler,
            max_accuracy_drop=(
                usual.max_accuracy_drop if max_accuracy_drop == "recipe" else max_accuracy_drop
            ),
            tuned=tuned,
        )
        set_images_per_pass(self, images_per_pass)
        self.recipe, self.accuracy_budget, self.screen = recipe, accuracy_budget, screen
        self.batch_scale, self._trusted = batch_scale, trusted
        self._trusted_pool: Pool | None = None
        self._given = steps_per_round, search, ball, loss, indirect, optimizer
        self._step: Step | None = None
        self._follow(effort)
        if trusted is not None and not needs_bank(self._parts):
            raise InputError(
                f"recipe={recipe!r} does not screen, so it has no use for trusted: give those "
                "images to fit, in place of the others."
            )

    @property
    def delta(self) -> Tensor | None:
        """The latest round's best additive δ, (C, H, W) in pixel space; None before the first."""
        if (bank := bank_of(self)) is not None:
            return bank.deltas[bank.are("additive").byte().argmax()]
        return self._progress.method.get("deltas", [None])[0]

    @property
    def accuracy_spent(self) -> float:
        """An estimate, on held-out images, of the accuracy lost so far, as a fraction."""
        return self._progress.accuracy_spent

    @property
    def accuracy_spent_error(self) -> float:
        """The standard error of `accuracy_spent`."""
        return self._progress.accuracy_spent_error

    @property
    def detector(self) -> Detector | None:
        """What screening found, with which any image can be rated. None if there was none."""
        state = self._progress.method.get("detector")
        return state and Detector.from_state(state)

    def configure_callbacks(self) -> Sequence[Callback]:
        clock = [TimeLeft(self._images_left, self._seconds_left)] if self._is_fitting else []
        return [*super().configure_callbacks(), *clock]

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        upgrade_ibau_checkpoint(
            checkpoint, self._families, needs_bank(self._parts), self._is_fitting
        )
        effort = checkpoint.get(SETTINGS_KEY, {}).get("effort", self.effort)
        if effort != self.effort and self._is_fitting and self.recipe == "default":
            warnings.warn(f"The resumed run goes on as effort={effort!r}.", stacklevel=2)
            self._follow(effort)
            self._count_steps()
        super().on_load_checkpoint(checkpoint)

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if stage == "fit" and self._trusted is not None:
            classifier = eager_classifier_of(self)
            self._trusted_pool = gather_pool(self._trusted, classifier, self.trainer.strategy)

    def on_fit_start(self) -> None:
        super().on_fit_start()
        fit, parts = self._fit, self._parts
        with in_lockstep(self.device):
            if needs_bank(parts):
                settings = EFFORTS[self.effort].with_batch_scale(self.batch_scale)
                screen, trusted = self.screen and self.recipe == "default", self._trusted_images()
                self._step = UnlearningStep(
                    fit, parts, settings, self.accuracy_budget, screen, trusted
                )
            else:
                self._step = MinimaxStep(fit, parts)

    def on_fit_end(self) -> None:
        self._step = self._trusted_pool = None
        super().on_fit_end()

    def _take_step(self) -> None:
        assert self._step is not None
        if self._fit.between_rounds:
            self._step.begin_round()
        problem = self._step.problem()
        self._step.calibrate_optimizer(problem)
        self._step(problem)

    def _mean_weights(self) -> Weights:
        return self._step.mean_weights() if self._step else {}

    def _after_step(self) -> None:
        assert self._step is not None
        if self._schedule.is_over(self._progress):
            self._step.finish()
            if isinstance(self._step, MinimaxStep):
                Budget(self._fit, self.accuracy_budget).measure(self._fit.held_out_logits())
        else:
            self._step.after_step()

    def _trusted_images(self) -> Pool | None:
        if (pool := self._trusted_pool) is None:
            return None
        fit = self._fit
        if (shape := pool.levels.shape[1:]) != (others := fit.images.levels.shape[1:]):
            raise InputError(
                f"The trusted images are {tuple(shape)} and the others {tuple(others)}: resize "
                "them to one shape."
            )
        with evaluating(self.model):
            pool = pool.to(fit.device, fit.images.dtype).labelled_by(fit.original)
        check_labels(pool.labels, fit.num_classes)
        return pool

    def _follow(self, effort: Effort) -> None:
        """Takes what was not given from the recipe at this effort."""
        usual = recipe_named(self.recipe, effort, self.batch_scale)
        steps, search, ball, loss, indirect, optimizer = self._given
        self.effort = effort
        self._schedule = self._schedule._replace(steps_per_round=steps or usual.steps_per_round)
        self._parts = Parts(
            search or usual.search(),
            ball or usual.ball(),
            loss or usual.loss(),
            indirect or usual.indirect(),
        )
        self._make_optimizer = optimizer or usual.optimizer
        self._needs_float32 = self._parts.search.needs_float32
        self._most_held_out, self._full_rate_share = usual.held_out, usual.full_rate_share

    @property
    def _families(self) -> Sequence[Any]:
        return as_bank_search(self._parts.search).families

    def _arguments(self) -> dict[str, Any]:
        public = ("recipe", "effort", "accuracy_budget", "screen", "batch_scale")
        chosen = {name: getattr(self, name) for name in public} | super()._arguments()
        return {k: v for k, v in chosen.items() if k != "trusted"} | self._parts._asdict()

    def _fixed_settings(self) -> dict[str, Any]:
        # The bank refers to its spaces by their places in this list.
        fixed = {"method": "unlearning" if needs_bank(self._parts) else "minimax"}
        effort = {"effort": self.effort} if self.recipe == "default" else {}
        return fixed | super()._fixed_settings() | effort | {"spaces": space_names(self._families)}

    def _images_left(self) -> float:
        return planned_images(self, self._fit.images.pixels(slice(0)), self._fit.num_classes)

    def _seconds_left(self) -> float:
        return self._images_left() * seconds_per_image(self._fit.classifier, self._fit.probe())


def parts_of(module: IBAUModule) -> Parts:
    return module._parts


def bank_of(module: IBAUModule) -> Candidates | None:
    """Returns the default method's δ; None before the first search, and for the paper's method."""
    state = module._progress.method
    return bank_in(state, as_bank_search(module._parts.search)) if "bank" in state else None


def planned_images(module: IBAUModule, pixels: Tensor, num_classes: int) -> float:
    """About how many images like `pixels` have yet to pass the network, forward and back."""
    progress, per_round, parts = module._progress, module._schedule.steps_per_round, module._parts
    step, total = progress.step, module._schedule.total_steps(progress)
    rounds = range(-(-step // per_round), total // per_round)
    searches = sum(parts.search.cost(num_classes, index) for index in rounds)
    batches = (total - step) * affordable(parts.loss.batch_size, pixels)
    return searches + batches * parts.indirect.cost(per_round)
