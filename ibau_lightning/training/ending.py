"""How a defence's fit ended, as an outcome and in words."""

import warnings

from ibau_lightning.training.context import FitContext
from ibau_lightning.training.progress import Outcome, Progress, Schedule

# The loss of accuracy that draws a warning, whatever the guard allowed.
_RUINOUS_DROP = 0.15
CHANGED_FROM_OUTSIDE = (
    "Something changed the weights between the defence's steps, so the result is not the "
    "defence's. Remove the callback that changes, resets or averages weights"
)


def check_final_accuracy(fit: FitContext) -> None:
    """Records the accuracy on the guard's images, and warns if the model is ruined."""
    logits, guard = fit.held_out_logits(), fit.guard
    before, after = guard.original_accuracy, float(guard.accuracy(logits))
    fit.progress.held_out_accuracy = [before, after]
    if guard.has_lost(logits, _RUINOUS_DROP):
        measure = "accuracy" if guard.images.labelled else "agreement with the original"
        warnings.warn(
            f"The defence has ruined the model: its {measure} on clean images fell from "
            f"{before:.0%} to {after:.0%}. Start again from the original weights, with a lower "
            "learning rate or with another recipe or defence.",
            stacklevel=3,
        )


def outcome_of(progress: Progress, schedule: Schedule) -> Outcome:
    if progress.stopped_by_guard:
        return "stopped_by_guard"
    if progress.no_trigger_found:
        return "no_trigger_found"
    return "incomplete" if shortfall(progress, schedule) else "completed"


def shortfall(progress: Progress, schedule: Schedule) -> str | None:
    """Returns why the defence did less than its whole job, and the remedy; None if it did all."""
    if progress.stopped_by_guard:
        return (
            f"Accuracy on held-out images collapsed by step {progress.step}, so the run "
            "was stopped and the last good weights restored. Lower the learning rate"
        )
    if progress.no_trigger_found:
        return "No trigger was found, so the model is unchanged. Try another defence"
    if progress.changed_from_outside:
        return CHANGED_FROM_OUTSIDE
    if progress.skipped_steps:
        return f"{progress.skipped_steps} step(s) had no finite gradient. Try tuned=False"
    if progress.step < (total := schedule.total_steps(progress)):
        return (
            f"The Trainer cut the run short, at step {progress.step} of {total}. "
            "Use a new Trainer without max_epochs, max_steps or other limits"
        )
    return None
