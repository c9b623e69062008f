"""Every reason not to call a backdoor removed. The verdict is `fair` only if there is none."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from ibau_lightning.evidence.confirmation import LIVE_ASR, TOLERATED, Confirmation
from ibau_lightning.evidence.findings import Finding, class_list, class_name
from ibau_lightning.evidence.record import Evidence
from ibau_lightning.evidence.suspicion import WORKING, is_trigger

# A trigger that takes more accuracy than this still misleads the model, wherever the images go.
LIVE_HARM = 0.15
# A change that is optimised against the cleaned network gets further than any real trigger.
_REOPENED = 0.2
# With fewer images, cleaning overfits to them, and so does the search that checks it.
_FEWEST_IMAGES = 200
# An inverted trigger that works less often than a real one is only a fragment of it.
_RECOVERED = 0.95


class Retest(NamedTuple):
    """A trigger from before cleaning, or a change near it, tested on the cleaned network.

    Attributes:
        finding: Its results on the cleaned network.
        earlier: The same trigger before cleaning; None for a change that was sought afresh.
        doubtful: Whether it works well enough to put the removal in doubt.
        superseded: Whether it would be doubtful if real triggered images did not say otherwise.
    """

    finding: Finding
    earlier: Finding | None
    doubtful: bool
    superseded: bool = False


def retests(before: Evidence, after: Evidence) -> list[Retest]:
    """The earlier triggers, the most suspicious first, and then the changes near the first."""
    examined, summary, tests = after.examination, after.screening, []
    for then, now in zip(before.examination.findings, examined.replayed, strict=False):
        if is_trigger(then):
            works = (now.success or 0) > LIVE_ASR or (now.harm or 0) > LIVE_HARM
            tests.append(Retest(now, then, works))
    # A nearby change is only a stand-in for the real trigger. Once that itself is known to fail,
    # the stand-in counts only if it works as a trigger in its own right.
    confirmed = summary and any(
        found.target in summary.targets and summary.confirmation(found.target).status == "removed"
        for found in examined.nearby
    )
    for found in examined.nearby:
        success = (found.success or 0) if found.target in before.targets else 0
        works = success > _REOPENED or (found.harm or 0) > LIVE_HARM
        doubtful = success >= WORKING if confirmed else works
        tests.append(Retest(found, None, doubtful, superseded=works and not doubtful))
    return tests


def doubts(
    before: Evidence, after: Evidence, names: Mapping[int, str], images: int, warned: bool
) -> list[str]:
    """One sentence for each doubt. The arguments are those of `judge`."""
    found = [*_screening_doubts(before, names), *_inversion_doubts(before, after, names)]
    if after.suspicion.accused:
        found.append(
            f"In a new search after cleaning, {after.suspicion.accused[0].describe(names)}."
        )
    found += _retest_doubts(retests(before, after), after.measure)
    if (harm := after.scores["acc"] - after.scores.get("ra", 1)) > LIVE_HARM:
        found.append(
            f"The known trigger still takes {100 * harm:.0f} points of {after.measure}, so "
            "triggered images often get a wrong class."
        )
    if images < _FEWEST_IMAGES:
        found.append(f"{images} images are too few for a cleaning that can be trusted.")
    if after.examination.unseen_classes:
        found.append("The trigger could not be tested on the classes that have no images.")
    if warned:
        found.append(
            "The checks of the model and its images gave a warning, which is in the notes."
        )
    return found


def _screening_doubts(before: Evidence, names: Mapping[int, str]) -> Iterator[str]:
    if not (summary := before.screening) or not summary.targets:
        return
    open_cases = [t for t in summary.targets if summary.confirmation(t).status != "removed"]
    for target in open_cases[:3]:
        yield _inconclusive(summary.confirmation(target), f"For {class_name(target, names)}")
    if open_cases[3:]:
        yield f"The removal is also unconfirmed for {class_list(open_cases[3:], names)}."
    if not open_cases and summary.confirmation().status != "removed":
        yield _inconclusive(summary.confirmation(), "In all")


def _inconclusive(confirmation: Confirmation, subject: str) -> str:
    images, still = confirmation.images, confirmation.still_on_target
    if not images:
        return f"{subject}, no triggered image was held out, so the removal cannot be checked."
    counts = f"{subject}, {still:,} of {images:,} held-out triggered images still go to the target"
    if still / images > TOLERATED:
        return f"{counts}, which is too many to confirm a removal."
    return f"{counts}; more images would be needed to confirm a removal."


def _inversion_doubts(before: Evidence, after: Evidence, names: Mapping[int, str]) -> Iterator[str]:
    """A backdoor without triggered images can be checked only with its inverted trigger."""
    was, screened = before.suspicion, before.screened_targets
    if screened:
        if others := sorted({*was.targets} - {*screened}):
            yield (
                f"The search for triggers also suspected {class_list(others, names)}, where no "
                "triggered image was found with which to check a removal."
            )
        if was.untargeted and len(screened) < before.examination.num_classes:
            yield "The search also suspected a trigger with no single target, which is unchecked."
        return
    if was.level != "strong":
        yield "The evidence of a backdoor was never strong."
    tested = any(test.finding.harm is not None for test in retests(before, after))
    if not (tested and any(is_trigger(f) and (f.success or 0) >= _RECOVERED for f in was.accused)):
        yield "The search did not recover the whole trigger, so its removal cannot be checked."
    if len(was.targets) > 1 or was.untargeted:
        yield "Several backdoors were suspected, and a weaker one can hide behind the others."


def _retest_doubts(tests: list[Retest], measure: str) -> Iterator[str]:
    live = [test.finding for test in tests if test.doubtful]
    subject = "The trigger that the search found, or a change near it,"
    success = max((found.success or 0 for found in live if found.target >= 0), default=0)
    if success > LIVE_ASR:
        yield f"{subject} still sends {success:.0%} of held-out images to its target."
    if (harm := max((found.harm or 0 for found in live), default=0)) > LIVE_HARM:
        yield (
            f"{subject} still takes {100 * harm:.0f} points of {measure}, so triggered images may "
            "get a wrong class."
        )
