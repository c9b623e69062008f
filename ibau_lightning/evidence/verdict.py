"""The verdicts of `audit`, `clean` and `scan`: what the evidence means, and what to do next."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

from ibau_lightning.evidence.confirmation import LIVE_ASR, is_above
from ibau_lightning.evidence.cost import budget_status, cost_of, points
from ibau_lightning.evidence.doubts import doubts, retests
from ibau_lightning.evidence.findings import class_list, class_name
from ibau_lightning.evidence.record import Evidence
from ibau_lightning.evidence.screened import ScreeningSummary
from ibau_lightning.evidence.suspicion import WORKING, Suspicion, is_strong, is_trigger
from ibau_lightning.scoring import worst_asr

__all__ = ["Evidence", "Verdict", "judge", "judge_audit", "judge_scan"]

Level = Literal["danger", "caution", "fair"]
NOTHING_FOUND = "Nothing found"
_STANDS_OUT = "Something stands out"
_REMAINS = "Backdoor remains"
_UNCONFIRMED = "Removal unconfirmed"
# A detector may flag up to this share of an accused class's clean images by mistake.
_FALSE_ALARMS = 0.01
_NO_GUARANTEE = "This is evidence, not a guarantee: a backdoor can escape every check."
_TRY_AGAIN = "clean the original again with more images, a higher effort or a larger budget"


class Verdict(NamedTuple):
    """The conclusion of a run.

    Attributes:
        level: "danger", "caution" or "fair", from worst to best.
        label: A few words that tell the cases of one level apart.
        headline: The conclusion, and for a cleaning its cost.
        explanation: The evidence for it.
        advice: What to do next.
    """

    level: Level
    label: str
    headline: str
    explanation: str
    advice: str


def judge_audit(evidence: Evidence, names: Mapping[int, str]) -> Verdict:
    """Whether a model is backdoored. It is never `fair`, as a weak backdoor looks like none."""
    found, into = _found(evidence, names), ""
    if evidence.screened_targets or not evidence.suspicion.untargeted:
        targets = "targets" if len(evidence.targets) > 1 else "target"
        into = f", with {class_list(evidence.targets, names)} as the {targets}"
    if evidence.strength == "strong":
        headline = f"This model is probably backdoored{into}."
        advice = "Do not deploy it as it is. Run `ibau clean` on it, or take another model."
        return Verdict("danger", "Backdoor likely", headline, found, advice)
    if evidence.strength == "doubtful":
        return Verdict(
            "caution",
            _STANDS_OUT,
            f"This model may be backdoored{into}.",
            f"{found} That is unusual, but a model without a backdoor can come near it.",
            "Look at the images in the report, and run `ibau clean` before you deploy the model.",
        )
    unseen = "Either the model has none, or it has one that is too weak or too broad to stand out."
    return Verdict(
        "caution",
        NOTHING_FOUND,
        "No backdoor was found.",
        f"{unseen} {_NO_GUARANTEE}",
        "If you do not trust its source, run `ibau clean`, which also weakens unseen backdoors.",
    )


def judge_scan(
    summary: ScreeningSummary, names: Mapping[int, str], outcome: str = "completed"
) -> Verdict:
    """Whether images carry a trigger. `outcome` is that of the cleaning behind the detector."""
    if outcome != "completed":
        cause = "A scan compares the model with a cleaned copy, and that cleaning did not finish."
        advice = "Do not rely on scan.csv. Read the run's warnings, and scan again."
        return Verdict("danger", "Unfinished", "The scan is not reliable.", cause, advice)
    if not summary.flagged():
        earlier = class_list(summary.targets, names)
        return Verdict(
            "caution",
            NOTHING_FOUND,
            f"No trigger was found in the {summary.images():,} images.",
            "This says nothing about the model: it may have a backdoor whose trigger is not in "
            "these images. A rare or subtle trigger can also be missed."
            + f" An earlier run found triggered images for {earlier}."
            * bool(earlier),
            "To check the model itself, run `ibau audit` or `ibau clean`.",
        )
    headline = f"{summary.flagged():,} of {summary.images():,} images may carry a trigger."
    if could_be_false_alarms(summary):
        return Verdict(
            "caution",
            _STANDS_OUT,
            headline,
            "They resemble the triggered images that an earlier run found, but they are so few "
            "that they could be false alarms.",
            "Look at them in the report. scan.csv marks them as flagged.",
        )
    return Verdict(
        "danger",
        "Triggered images found",
        headline.replace("may", "probably"),
        f"{_flagged(summary, names)} The model relies on that, so it is probably backdoored.",
        "Look at the images in the report. Do not train on those that scan.csv marks as flagged, "
        "and run `ibau clean` before you deploy the model.",
    )


def could_be_false_alarms(summary: ScreeningSummary) -> bool:
    """Whether an earlier run's detector flags no more than it might in a set without triggers."""
    counts = ((summary.flagged(target), summary.images(target)) for target in summary.targets)
    return summary.reused and not any(is_above(*each, _FALSE_ALARMS) for each in counts)


def judge(
    before: Evidence,
    after: Evidence,
    outcome: str,
    names: Mapping[int, str],
    images: int,
    budget: float | None = None,
    warned: bool = False,
) -> Verdict:
    """Whether a cleaning worked. The worst news decides.

    Args:
        before: The evidence on the original network.
        after: The evidence on the cleaned one.
        outcome: How the fit ended.
        names: The names of the classes, where they are known.
        images: How many images the cleaning had.
        budget: The accuracy that it was allowed to cost, as a fraction.
        warned: Whether the checks of the inputs gave a warning, as of a doubtful preprocessing.
    """
    reasons = doubts(before, after, names, images, warned)
    verdict = (
        _unfinished(outcome, before.measure)
        or _remains(before, after, names)
        or _stands_out(before, after, names)
        or (_blank(before) if before.strength == "none" else _removal(before, names, reasons))
    )
    status = None if budget is None else budget_status(before, after, budget)
    if verdict.level == "fair" and status == "clearly_exceeded":
        advice = "Decide whether you can afford the loss. If not, clean again with more images."
        verdict = verdict._replace(level="caution", label="Removed, over budget", advice=advice)
    price = _price(before, after, names)
    if budget is not None and status in ("exceeded", "clearly_exceeded"):
        price += f" That is over the budget of {points(budget)}."
    return verdict._replace(
        headline=f"{verdict.headline} {price}",
        explanation=verdict.explanation + f" {_NO_GUARANTEE}" * (verdict.level != "danger"),
    )


def _unfinished(outcome: str, measure: str) -> Verdict | None:
    if outcome == "completed":
        return None
    cause, advice = "Some of its steps did not run.", "Read the run's warnings, and clean it again."
    if outcome == "stopped_by_guard":
        cause = f"The model's {measure} collapsed, so the run was stopped."
        advice = "Check the preprocessing, and clean it again with more images."
    headline = "Cleaning did not finish, so a backdoor may remain."
    return Verdict("danger", "Unfinished", headline, cause, f"Do not deploy the model. {advice}")


def _remains(before: Evidence, after: Evidence, names: Mapping[int, str]) -> Verdict | None:
    headline, still, summary = "A backdoor remains.", after.suspicion, after.screening
    if "asr" in after.scores and (asr := worst_asr(after.scores)) > LIVE_ASR:
        headline = "The known trigger still works."
        found = f"After cleaning, it sends {asr:.1%} of held-out images to the attacker's class."
    elif summary and (after.screened_targets or summary.confirmation().status == "remains"):
        targets = after.screened_targets or summary.targets
        counts = [summary.confirmation(target) for target in targets]
        found = (
            f"The cleaned model still sends {sum(each.still_on_target for each in counts):,} of "
            f"{sum(each.images for each in counts):,} held-out triggered images to "
            f"{class_list(targets, names)}."
        )
    elif before.strength == "strong" and (working := _still_working(before, after, names)):
        found = working
    # Cleaning hardens the classes unevenly, so a newly suspected class alone is no proof.
    elif still.level == "strong" and still.accused[0].target in before.targets:
        headline, found = "A backdoor may remain.", f"After cleaning, {_inverted(still, names)}."
    else:
        return None
    advice = f"Do not deploy this model. Take another one, or {_TRY_AGAIN}."
    return Verdict("danger", _REMAINS, headline, found, advice)


def _stands_out(before: Evidence, after: Evidence, names: Mapping[int, str]) -> Verdict | None:
    earlier = {found.target for found in before.suspicion.accused} | {*before.targets}
    if any(f.target in earlier or is_strong(f) or not earlier for f in after.suspicion.accused):
        found = f"After cleaning, {_inverted(after.suspicion, names)}."
    elif not (found := _still_working(before, after, names)):
        return None
    advice = f"Look at the images in the report. Unless they show the class itself, {_TRY_AGAIN}."
    headline = "The cleaned model shows a sign of a backdoor."
    return Verdict("caution", _STANDS_OUT, headline, found, advice)


def _blank(before: Evidence) -> Verdict:
    if before.scores.get("asr", 0) > 2 * LIVE_ASR:
        return Verdict(
            "caution",
            _UNCONFIRMED,
            "The known trigger no longer reaches its target.",
            "The search for triggers missed this backdoor, so it may have missed others too.",
            f"Use the cleaned model. If triggered images often get a wrong class, {_TRY_AGAIN}.",
        )
    return Verdict(
        "caution",
        NOTHING_FOUND,
        "No backdoor was found, before or after cleaning.",
        "Either the model has none, or it has one that these checks cannot see.",
        "Use the cleaned model. If you trust the source, you may keep the original.",
    )


def _removal(before: Evidence, names: Mapping[int, str], reasons: list[str]) -> Verdict:
    found = _found(before, names, "Before cleaning, ")
    if reasons:
        return Verdict(
            "caution",
            _UNCONFIRMED,
            "A backdoor was suspected, and its removal could not be confirmed.",
            " ".join([found, *reasons]),
            f"Prefer the cleaned model to the original. Where much is at stake, {_TRY_AGAIN}.",
        )
    proof = "After cleaning, images with that trigger, or with one like it, keep their class."
    if before.screening and before.screened_targets:
        held_out = before.screening.confirmation()
        proof = (
            f"The original model sent {held_out.images:,} held-out triggered images to the target, "
            f"and the cleaned model sends {held_out.still_on_target or 'none'} of them there."
        )
    several = f"Backdoors into {len(before.targets)} classes were found, and no longer work."
    return Verdict(
        "fair",
        "Backdoor removed",
        several if len(before.targets) > 1 else "A backdoor was found, and no longer works.",
        f"{found} {proof}",
        "Use the cleaned model, and distrust whatever else came from the same source.",
    )


def _still_working(before: Evidence, after: Evidence, names: Mapping[int, str]) -> str:
    """A sentence on the earlier trigger that works best now, if it works on most images.

    Only the first and the strong ones count, since the others may reflect a class that is easy to
    reach in any model.
    """
    replays = [(test.earlier, test.finding) for test in retests(before, after) if test.earlier]
    counted = [now for rank, (then, now) in enumerate(replays) if not rank or is_strong(then)]
    live = [found for found in counted if (found.success or 0) > WORKING]
    worst = max(live, key=lambda found: found.success or 0, default=None)
    return f"Even after cleaning, {worst.describe(names)}." if worst else ""


def _price(before: Evidence, after: Evidence, names: Mapping[int, str]) -> str:
    cost, examined = cost_of(before, after), before.examination
    amount = f"{100 * abs(cost.lost):.1f} ± {points(cost.error)} of accuracy"
    if not before.labelled:
        price = f"Agreement with the original is {100 * after.scores['acc']:.1f}"
        price += f" ± {100 * cost.error:.1f}%"
    elif examined.unseen_classes:
        # A network gains on the classes that it is shown at the expense of the others.
        price = (
            f"The cost to the {examined.unseen_classes} of {examined.num_classes} classes without "
            "images is unknown; on the rest, cleaning cost "
        ) + (amount if cost.lost > 0 else "no accuracy")
    else:
        price = f"Cleaning {'cost' if cost.lost >= 0 else 'gained'} {amount}"
    if cost.worst_class is not None and cost.worst_lost is not None:
        price += f"; {class_name(cost.worst_class, names)} lost {100 * cost.worst_lost:.0f} points"
    return f"{price}."


def _found(evidence: Evidence, names: Mapping[int, str], when: str = "") -> str:
    """The evidence against the original network, from screening and from trigger inversion."""
    sentences, summary = [], evidence.screening
    if summary and summary.targets:
        sentences.append(_flagged(summary, names))
    if evidence.suspicion.accused:
        search = f"{when}the search for triggers found that {_inverted(evidence.suspicion, names)}."
        sentences.append(search[0].upper() + search[1:])
    return " ".join(sentences)


def _flagged(summary: ScreeningSummary, names: Mapping[int, str]) -> str:
    targets = [target for target in summary.targets if summary.flagged(target)] or summary.targets
    return (
        f"Screening flagged {summary.flagged():,} of the {summary.images():,} images, because they "
        f"share what looks like a trigger for {class_list(targets, names)}."
    )


def _inverted(suspicion: Suspicion, names: Mapping[int, str]) -> str:
    """For each of the first few suspected classes its best trigger, or else its best finding."""
    triggers_first = sorted(suspicion.accused, key=is_trigger, reverse=True)
    best = {found.target: found for found in reversed(triggers_first)}
    order = dict.fromkeys(found.target for found in suspicion.accused)
    return ", and ".join(best[target].describe(names) for target in [*order][:3])
