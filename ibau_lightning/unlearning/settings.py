"""The default method's settings, and the three efforts that are instances of them."""

import math
from dataclasses import dataclass, replace

from ibau_lightning.efforts import Effort


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The tuned numbers of the default method. Norms are for 3×32×32 images.

    The sizes of the trigger spaces and the thresholds of screening are not here, since the audit
    and `scan` share them and no effort changes them.
    """

    # The schedule. The learning rate warms up, holds for `full_rate_share` of the steps, and then
    # falls to zero.
    rounds: int = 4
    steps_per_round: int = 120
    full_rate_share: float = 0.0

    # The arguments of `WhitenedMomentum`. The damping is high, which weakens the preconditioning:
    # steps that spare every clean prediction also spare a weak backdoor.
    lr: float = 0.0035
    damping: float = 0.2
    drift: float = 0.3
    tilt: float = 0.5

    # The arguments of `AnchoredLoss`.
    batch_size: int = 48
    perturbed: int = 40
    weight: float = 1.0
    label_share: float = 0.5
    noise_share: float = 0.5
    denial: float = 0.4
    fading: float = 0.25

    # The distillation's temperature. Soft targets carry the original's ranking of all classes.
    temperature: float = 4.0
    # The largest norm of random noise, and the largest magnitude of an image transformation.
    noise_radius: float = 5.6
    magnitude: float = 0.9

    # The bank. These are the share of its draws that goes to the per-class δ, and the multiple of
    # its own norm at which a δ is used: as a rule, and at most if it is a suspected trigger.
    per_class_share: float = 0.6
    amplification: float = 1.4
    suspect_amplification: float = 3.0
    # How many times the usual target-logit penalty a suspected trigger gets on top of it.
    suspect_penalty: float = 1.5
    # The most classes that get trigger inversion and δ of their own, and a round's random restarts.
    most_classes: int = 48
    restarts: int = 24

    # Screening. Its first look is after this share of the steps. Flagged images then join each
    # batch, in this share of its size, and are pushed to `flagged_margin` with `flagged_weight`.
    first_screening: float = 0.25
    flagged_share: float = 0.1
    flagged_margin: float = -4.0
    flagged_weight: float = 2.0
    # Of a larger pool, only so many images are trained on.
    most_images: int = 10_000

    # The budget. These are the most images that are held out to measure it, and the largest share
    # of the way back to the original weights that an overspent run goes after its last step.
    held_out: int = 1500
    last_interpolation: float = 0.6

    def with_batch_scale(self, scale: int) -> "Settings":
        """The same number of images in fewer, larger steps. Those are less noisy, and so longer."""
        return replace(
            self,
            steps_per_round=math.ceil(self.steps_per_round / scale),
            batch_size=self.batch_size * scale,
            perturbed=self.perturbed * scale,
            lr=self.lr * scale**0.75,
        )


EFFORTS: dict[Effort, Settings] = {
    # Its 100 steps are too few to recover lost accuracy, so they are short, strongly
    # preconditioned, and mostly spent on the suspected triggers.
    "quick": Settings(
        steps_per_round=25,
        full_rate_share=1 / 3,
        lr=0.003,
        damping=0.016,
        drift=0.1,
        tilt=0.0,
        batch_size=40,
        perturbed=26,
        weight=0.3,
        label_share=0.2,
        noise_share=0.33,
        denial=0.15,
        fading=0.4,
        per_class_share=0.15,
        suspect_penalty=4.0,
        first_screening=0.5,
        most_images=5000,
        held_out=300,
        last_interpolation=0.1,
    ),
    "standard": Settings(),
    # At the same rate, the noise of so many steps would use up the budget early.
    "thorough": Settings(steps_per_round=500, lr=0.0025),
}
