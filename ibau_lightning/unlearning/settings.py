"""The default method's settings, and the three efforts that are instances of them."""

import math
from dataclasses import dataclass, replace

from ibau_lightning.efforts import Effort


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The tuned numbers of the default method.

    The sizes of the trigger spaces and the thresholds of screening are not here, since the audit
    and `scan` share them and no effort changes them.
    """

    steps_per_round: int = 120

    # The arguments of `WhitenedMomentum`. A stored run resumes only under the same damping.
    lr: float = 0.0033
    damping: float = 0.2
    tilt: float = 0.5

    # The arguments of `AnchoredLoss`.
    batch_size: int = 48
    perturbed: int = 36
    label_share: float = 0.5
    noise_share: float = 0.4
    denial: float = 0.4
    fading: float = 0.25

    # The share of the bank's draws that goes to the per-class δ.
    per_class_share: float = 0.75

    # Screening first looks at the images after this share of the steps.
    first_screening: float = 0.25
    # The most images that are trained on, and that are held out to measure the budget.
    most_images: int = 10_000
    held_out: int = 1500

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
    # Its steps are too few to recover lost accuracy, so they are strongly preconditioned and mostly
    # spent on the suspected triggers.
    "quick": Settings(
        steps_per_round=25,
        damping=0.016,
        batch_size=36,
        perturbed=22,
        per_class_share=0.15,
        first_screening=0.5,
        most_images=4000,
        held_out=300,
    ),
    "standard": Settings(),
    # At the same rate, the noise of so many steps would use up the budget early.
    "thorough": Settings(steps_per_round=500, lr=0.0024),
}
