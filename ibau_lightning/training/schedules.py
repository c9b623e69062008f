"""The learning-rate schedule that a module follows unless it is given another."""

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR


def warm_up_and_decay(optimizer: Optimizer, total_steps: int, hold: float) -> LambdaLR:
    """The rate warms up, holds until the share `hold` of the steps, and falls linearly to zero."""
    warm_up = min(20, max(1, total_steps // 18))

    def share(step: int) -> float:
        return max(0, min((step + 1) / warm_up, 1, (1 - step / total_steps) / (1 - hold)))

    return LambdaLR(optimizer, share)
