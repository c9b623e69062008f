"""How a defence's fit ended, as an outcome and in words."""

from ibau_lightning.training.progress import Outcome, Progress, Schedule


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
            f"Accuracy on held-out clean images collapsed by step {progress.step}, so the run "
            "was stopped and the last good weights restored. Lower the learning rate"
        )
    if progress.no_trigger_found:
        return "No trigger was found, so the model is unchanged. Try another defence"
    if progress.skipped_steps:
        return f"{progress.skipped_steps} step(s) had no finite gradient. Try tuned=False"
    if progress.step < (total := schedule.total_steps(progress)):
        return (
            f"The Trainer cut the run short, at step {progress.step} of {total}. "
            "Use a new Trainer without max_epochs, max_steps or other limits"
        )
    return None
