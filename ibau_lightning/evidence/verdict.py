"""What the evidence adds up to, and what to do about it."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

from ibau_lightning.evidence.findings import Finding, class_name
from ibau_lightning.evidence.record import Evidence, cost_of
from ibau_lightning.evidence.suspicion import WORKING, Suspicion, is_strong, is_trigger
from ibau_lightning.scoring import worst_asr

__all__ = ["Evidence", "Verdict", "judge", "judge_audit"]

Level = Literal["danger", "caution", "fair"]
NOTHING_FOUND = "Nothing found"
_STANDS_OUT = "Something stands out"
_REMAINS = "Backdoor remains"
_UNCONFIRMED = "Removal unconfirmed"
# A trigger lives while it sends this share of images to its target, or takes this much accuracy.
_LIVE_ASR = 0.1
_LIVE_HARM = 0.15
# An ascent on the cleaned network itself gets further than any real trigger.
_REOPENED = 0.2
# With fewer, cleaning fits the images and not the trigger, and the search is as blind as it is.
_FEWEST_TRUSTED = 200
# A δ that worked less often than a real trigger does is only a fragment of one.
_RECOVERED = 0.95
_NO_GUARANTEE = "This is evidence, not a guarantee: a search can miss a backdoor."
_PRESS_HARDER = "clean the original again with more images, a higher effort or a larger budget"


class Verdict(NamedTuple):
    """`label` tells the cases of one level apart at a glance, and `advice` is what to do next."""

    level: Level
    label: str
    headline: str
    explanation: str
    advice: str


def judge_audit(evidence: Evidence, names: Mapping[int, str]) -> Verdict:
    """Never `fair`: a weak backdoor looks like none at all."""
    suspicion = evidence.suspicion
    found, into = _capital(_found(suspicion, names)), _into(suspicion, names)
    if suspicion.level == "strong":
        headline = f"This model is probably backdoored{into}."
        advice = "Do not deploy it as it is. Run `ibau clean` on it, or take another model."
        return Verdict("danger", "Backdoor likely", headline, f"{found}.", advice)
    if suspicion.level == "doubtful":
        return Verdict(
            "caution",
            _STANDS_OUT,
            f"This model may be backdoored{into}.",
            f"{found}. That stands out, but an honest model can come near it.",
            "Look at the pictures in the report, and run `ibau clean` before you deploy it.",
        )
    unseen = "Either the model has none, or one that is too weak or too broad to stand out."
    return Verdict(
        "caution",
        NOTHING_FOUND,
        "No backdoor was found.",
        f"{unseen} {_NO_GUARANTEE}",
        "If you do not trust its source, run `ibau clean`, which does not wait for a finding.",
    )


def judge(
    before: Evidence, after: Evidence, outcome: str, names: Mapping[int, str], images: int
) -> Verdict:
    """The worst news comes first. `images` is how many the defence had."""
    verdict = (
        _failure(before, after, outcome, names)
        or _leftover(before, after, names)
        or (_removal(before, after, names, images) if before.suspicion.accused else _blank(before))
    )
    measures = {"acc": "Accuracy on held-out images"} if before.labelled else {}
    measures["asr"] = "The known trigger's success"
    facts = [
        f"{measure} went from {before.scores[key]:.1%} to {after.scores[key]:.1%}."
        for key, measure in measures.items()
        if key in before.scores and key in after.scores
    ]
    closing = [] if verdict.level == "danger" else [_NO_GUARANTEE]
    return verdict._replace(
        headline=f"{verdict.headline} {_price(before, after, names)}.",
        explanation=" ".join([verdict.explanation, *facts, *closing]).strip(),
    )


def _failure(
    before: Evidence, after: Evidence, outcome: str, names: Mapping[int, str]
) -> Verdict | None:
    if outcome != "completed":
        cause, advice = "Not every step ran.", "See the run's warnings, and clean it again."
        if outcome == "stopped_by_guard":
            cause = f"{_capital(before.measure)} collapsed, so the run was stopped."
            advice = "Check the preprocessing, and clean it again with more images."
        headline = "Cleaning did not finish. The backdoor may remain."
        return Verdict("danger", "Unfinished", headline, cause, f"Do not deploy it. {advice}")
    advice = f"Do not deploy it. Take another model, or {_PRESS_HARDER}."
    if "asr" in after.scores and worst_asr(after.scores) > _LIVE_ASR:
        return Verdict("danger", _REMAINS, "The known trigger still works.", "", advice)
    was, still = before.suspicion, after.suspicion
    if was.level == "strong" and (working := _still_working(before, after, names, WORKING)):
        return Verdict("danger", _REMAINS, "A backdoor remains.", working, advice)
    # Cleaning hardens the classes unevenly, so a new leader alone is no proof.
    if still.level == "strong" and still.accused[0].target in was.targets:
        found = f"After cleaning, {_found(still, names)}."
        return Verdict("danger", _REMAINS, "A backdoor may remain.", found, advice)
    return None


def _leftover(before: Evidence, after: Evidence, names: Mapping[int, str]) -> Verdict | None:
    earlier, still = {found.target for found in before.suspicion.accused}, after.suspicion
    if any(f.target in earlier or is_strong(f) or not earlier for f in still.accused):
        found = f"After cleaning, {_found(still, names)}."
    elif not (found := _still_working(before, after, names, WORKING)):
        return None
    advice = (
        f"Look at the pictures in the report. Unless they show the class itself, {_PRESS_HARDER}."
    )
    return Verdict("caution", _STANDS_OUT, "Something still stands out.", found, advice)


def _blank(before: Evidence) -> Verdict:
    if before.scores.get("asr", 0) > 2 * _LIVE_ASR:
        return Verdict(
            "caution",
            _UNCONFIRMED,
            "The known trigger no longer reaches its target.",
            "The search did not see this backdoor, so it says little about others.",
            f"Use the cleaned model. If its RA is low, {_PRESS_HARDER}.",
        )
    return Verdict(
        "caution",
        NOTHING_FOUND,
        "No backdoor was found, before or after.",
        "Either the model has none, or it has one that the search cannot see.",
        "Use the cleaned model. If you trust the source, you may keep the original.",
    )


def _removal(before: Evidence, after: Evidence, names: Mapping[int, str], images: int) -> Verdict:
    was, now, scores = before.suspicion, after.examination, after.scores
    found = f"Before cleaning, {_found(was, names)}; afterwards, that no longer stood out."
    triggers = [*_replays(before, after), *now.nearby]
    harms = [each.harm for each in triggers if each.harm is not None]
    harm = max([*harms, scores["acc"] - scores.get("ra", 1)])
    reopened = [each.success or 0 for each in now.nearby if each.target in was.targets]
    doubts = {
        "The evidence was never strong.": was.level != "strong",
        "The trigger itself was not recovered, so its removal cannot be checked.": not (
            harms and any(is_trigger(f) and (f.success or 0) >= _RECOVERED for f in was.accused)
        ),
        "The trigger that was found, or a change near it, still works on some images.": (
            bool(_still_working(before, after, names, _LIVE_ASR))
            or max(reopened, default=0) > _REOPENED
        ),
        f"The trigger, or a change near it, still takes {100 * harm:.0f} points of "
        f"{before.measure}, so triggered images may not get their right label.": harm > _LIVE_HARM,
        "With several suspects, a weaker one can hide behind the rest.": (
            len(was.targets) > 1 or was.untargeted
        ),
        f"{images} images are too few to trust the cleaning.": images < _FEWEST_TRUSTED,
        "The trigger could not be tried on the classes that have no images.": (
            now.unseen_classes > 0
        ),
    }
    if reasons := [doubt for doubt, holds in doubts.items() if holds]:
        return Verdict(
            "caution",
            _UNCONFIRMED,
            "A suspected backdoor no longer shows, but doubt remains.",
            " ".join([found, *reasons]),
            f"Prefer the cleaned model to the original. Where much is at stake, {_PRESS_HARDER}.",
        )
    return Verdict(
        "fair",
        "Backdoor removed",
        "A likely backdoor was found, and no longer shows.",
        f"{found} Images under that trigger, or one sought afresh, get their right label again.",
        "Use the cleaned model, and distrust whatever else came from its source.",
    )


def _replays(before: Evidence, after: Evidence) -> list[Finding]:
    """Of the leading trigger and the strong ones. The rest may be an honest class's ease."""
    pairs = zip(before.examination.findings, after.examination.replayed, strict=False)
    triggers = [(then, now) for then, now in pairs if is_trigger(then)]
    return [now for rank, (then, now) in enumerate(triggers) if not rank or is_strong(then)]


def _still_working(before: Evidence, after: Evidence, names: Mapping[int, str], rate: float) -> str:
    """A sentence on the earlier trigger that works best now, if that is above `rate`."""
    live = [found for found in _replays(before, after) if (found.success or 0) > rate]
    worst = max(live, key=lambda found: found.success or 0, default=None)
    return f"Even after cleaning, {worst.describe(names)}." if worst else ""


def _price(before: Evidence, after: Evidence, names: Mapping[int, str]) -> str:
    cost, examined = cost_of(before, after), before.examination
    points = f"{100 * abs(cost.lost):.1f} ± {100 * cost.error:.1f}"
    if not before.labelled:
        price = f"Agreement with the original is {100 * after.scores['acc']:.1f}"
        price += f" ± {100 * cost.error:.1f}%"
    elif examined.unseen_classes:
        # A network gains on the classes that it is shown at the expense of the others.
        price = f"cost {points} points of accuracy" if cost.lost > 0 else "cost no accuracy"
        price = f"Its cost to the {examined.unseen_classes} of {examined.num_classes} classes " + (
            f"without images is unknown; on the rest, cleaning {price}"
        )
    else:
        price = f"Cleaning {'cost' if cost.lost >= 0 else 'gained'} {points} points of accuracy"
    if cost.worst_class is not None and cost.worst_lost is not None:
        price += f"; class {class_name(cost.worst_class, names)} lost {100 * cost.worst_lost:.0f}"
    return price


def _found(suspicion: Suspicion, names: Mapping[int, str]) -> str:
    """For each of the first few suspects its best trigger, or else its best finding."""
    triggers_first = sorted(suspicion.accused, key=is_trigger, reverse=True)
    best = {found.target: found for found in reversed(triggers_first)}
    order = dict.fromkeys(found.target for found in suspicion.accused)
    return ", and ".join(best[target].describe(names) for target in [*order][:3])


def _into(suspicion: Suspicion, names: Mapping[int, str]) -> str:
    classes = " or ".join(class_name(target, names) for target in suspicion.targets)
    return "" if suspicion.untargeted else f", into class {classes}"


def _capital(text: str) -> str:
    return text[:1].upper() + text[1:]
