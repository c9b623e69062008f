"""What is known about a network, before and after cleaning, and what it adds up to."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from torch import Tensor

from ibau_lightning.evidence.examination import Examination, Finding
from ibau_lightning.evidence.suspicion import (
    PICTURES,
    WORKING,
    Suspicion,
    excess,
    is_strong,
    is_trigger,
    suspicion_of,
)
from ibau_lightning.minimax.problem import ANY_CLASS, UNTARGETED

Level = Literal["danger", "caution", "fair"]
_LIVE_ASR = 0.1
# With fewer, cleaning fits the images and not the trigger, and the search is as blind as it is.
_FEWEST_TRUSTED = 200
# A δ that worked less often than a real trigger does is only a fragment of one.
_RECOVERED = 0.95
# A found trigger that still misleads this share of images has not been unlearned.
_REPLAYED = 0.1
# A class is named if it lost this much more than the rest, and three standard errors too.
_UNEVEN_LOSS = 0.1
_NO_GUARANTEE = "This is evidence, not a guarantee: a search can miss a backdoor."
_KINDS = {
    "patch": "a small patch",
    "faint": "a faint pattern",
    "natural": "a broad pattern",
    "colour": "a wash of colour",
    "warp": "a slight warp",
    "splice": "half of another image",
    "imprint": "a picture recovered from BatchNorm's statistics",
    "margin": "a picture with an outsized margin",
}


@dataclass(frozen=True)
class Evidence:
    """Scores on held-out images, which of them are right, and a fresh search for triggers."""

    scores: dict[str, float]
    correct: Tensor
    labels: Tensor
    examination: Examination

    @property
    def suspicion(self) -> Suspicion:
        examined = self.examination
        found = [*examined.findings, *examined.nearby]
        if examined.replayed:  # After cleaning, a picture or a splice alone accuses no new class.
            earlier = {each.target for each in examined.replayed if excess(each) >= 1}
            found = [each for each in found if each.space.keeps_label or each.target in earlier]
        return suspicion_of(found)

    @property
    def images(self) -> list[int]:
        return self.labels.bincount(minlength=self.examination.num_classes).tolist()

    def as_json(self) -> dict[str, Any]:
        examined, classes = self.examination, range(self.examination.num_classes)
        hits = self.labels[self.correct].bincount(minlength=len(classes)).tolist()
        sizes: dict[int, float] = {}
        standings: dict[str, dict[str, float]] = {}
        for found in examined.findings:
            standings.setdefault(found.space.name, {})[str(found.target)] = round(found.standing, 3)
            if found.size is not None:
                sizes[found.target] = min(round(found.size, 3), sizes.get(found.target, math.inf))
        largest = max(sizes.values())
        return {
            **self.scores,
            "acc_per_class": [
                round(right / total, 6) if total else None
                for right, total in zip(hits, self.images, strict=True)
            ],
            "trigger_sizes": [sizes.get(target, largest) for target in classes],
            "untargeted_trigger_size": sizes.get(UNTARGETED, min(sizes.values())),
            "suspected_targets": self.suspicion.targets,
            "suspected_untargeted": self.suspicion.untargeted,
            "evidence": self.suspicion.level,
            "standings": standings,
            "tried": [_as_json(found) for found in examined.findings if found.success is not None],
            "replayed": [*map(_as_json, examined.replayed)],
            "nearby": [*map(_as_json, examined.nearby)],
        }


class Verdict(NamedTuple):
    level: Level
    headline: str
    explanation: str


class Cost(NamedTuple):
    """Accuracy lost on the held-out images, its standard error, and a class that lost far more."""

    lost: float
    error: float
    worst_class: int | None
    worst_lost: float | None


def class_name(index: int, names: Mapping[int, str]) -> str:
    if index == UNTARGETED:
        return "any wrong class"
    return f"{index} ({names[index]})" if index in names else str(index)


def describe(found: Finding, names: Mapping[int, str]) -> str:
    kind, target = _KINDS[found.space.name], f"class {class_name(found.target, names)}"
    if found.space.name in PICTURES:
        return f"{kind} gives {target}"
    share = "" if found.success is None else f"{found.success:.0%} of held-out "
    source = "" if found.source == ANY_CLASS else f" of class {class_name(found.source, names)}"
    to = "various wrong classes" if found.target == UNTARGETED else target
    return f"{kind} sends {share}images{source} to {to}"


def cost_of(before: Evidence, after: Evidence) -> Cost:
    lost = before.correct.double() - after.correct.double()
    worst: tuple[float, int] | None = None
    for label in before.labels.unique().tolist():
        own, rest = lost[before.labels == label], lost[before.labels != label]
        beyond = float(own.mean() - rest.mean())
        # Of the whole set's spread, since a class of three images can show none.
        if beyond > max(_UNEVEN_LOSS, 3 * float(lost.std(correction=0)) / math.sqrt(len(own))):
            worst = max(worst or (0.0, 0), (float(own.mean()), label))
    error = float(lost.std(correction=0)) / math.sqrt(len(lost))
    return Cost(float(lost.mean()), error, worst and worst[1], worst and worst[0])


def judge_audit(evidence: Evidence, names: Mapping[int, str]) -> Verdict:
    """Never `fair`: a weak backdoor looks like none at all."""
    suspicion = evidence.suspicion
    found = _found(suspicion, names)
    if suspicion.level == "strong":
        headline = f"This model is probably backdoored{_into(suspicion, names)}."
        return Verdict("danger", headline, f"{_capital(found)}. Clean it before you deploy it.")
    if suspicion.level == "doubtful":
        headline = f"This model may be backdoored{_into(suspicion, names)}."
        doubt = "That stands out, but an honest model can come near it. Cleaning is advisable."
        return Verdict("caution", headline, f"{_capital(found)}. {doubt}")
    unseen = "Either the model has none, or one that is too weak or too broad to stand out."
    return Verdict("caution", "No backdoor was found.", f"{unseen} {_NO_GUARANTEE}")


def judge(
    before: Evidence, after: Evidence, outcome: str, names: Mapping[int, str], images: int
) -> Verdict:
    """The worst news comes first. `images` is how many the defence had."""
    level, headline, reason = _assess(before, after, outcome, names, images)
    cost = cost_of(before, after)
    change = "cost" if cost.lost >= 0 else "gained"
    price = (
        f"Cleaning {change} {100 * abs(cost.lost):.1f} ± {100 * cost.error:.1f} points of accuracy"
    )
    if cost.worst_class is not None and cost.worst_lost is not None:
        price += f"; class {class_name(cost.worst_class, names)} lost {100 * cost.worst_lost:.0f}"
    measures = {"acc": "Accuracy on held-out images", "asr": "The known trigger's success"}
    facts = [
        f"{measure} went from {before.scores[key]:.1%} to {after.scores[key]:.1%}."
        for key, measure in measures.items()
        if key in before.scores and key in after.scores
    ]
    closing = [] if level == "danger" else [_NO_GUARANTEE]
    return Verdict(level, f"{headline} {price}.", " ".join([reason, *facts, *closing]).strip())


def _assess(
    before: Evidence, after: Evidence, outcome: str, names: Mapping[int, str], images: int
) -> tuple[Level, str, str]:
    was, still = before.suspicion, after.suspicion
    if outcome != "completed":
        stopped = outcome == "stopped_by_guard"
        cause = "Accuracy collapsed, so the run was stopped." if stopped else "Not every step ran."
        return "danger", "Cleaning did not finish. The backdoor may remain.", cause
    if after.scores.get("asr", 0) > _LIVE_ASR:
        return "danger", "The known trigger still works. Do not deploy this model.", ""

    pairs = [*zip(before.examination.findings, after.examination.replayed, strict=False)]
    replays = [now for then, now in pairs if is_trigger(then)]
    worst = max(replays, key=lambda found: found.success or 0, default=None)
    if was.level == "strong" and worst and (worst.success or 0) >= WORKING:
        return "danger", "A backdoor remains.", f"Even after cleaning, {describe(worst, names)}."
    # Cleaning flattens the classes unevenly, so a new leader alone is no proof.
    if still.level == "strong" and still.accused[0].target in was.targets:
        return "danger", "A backdoor may remain.", f"After cleaning, {_found(still, names)}."
    if any(f.target in was.targets or is_strong(f) for f in still.accused) or (
        still.accused and not was.accused
    ):
        return "caution", "Something still stands out.", f"After cleaning, {_found(still, names)}."

    if not was.accused:
        if before.scores.get("asr", 0) > 2 * _LIVE_ASR:
            missed = "The search did not see this backdoor, so it says little about others."
            return "caution", "The known trigger no longer works.", missed
        choice = (
            "Either the model has none, and you may keep the original, or it has one that the "
            "search cannot see, which cleaning may have weakened."
        )
        return "caution", "No backdoor was found, before or after.", choice
    found = f"Before cleaning, {_found(was, names)}; afterwards, that no longer stood out."
    doubts = {
        "The evidence was never strong.": was.level != "strong",
        "The trigger itself was not recovered, so its removal cannot be checked.": not any(
            is_trigger(then) and (then.success or 0) >= _RECOVERED for then, _ in pairs
        ),
        "The trigger that was found still works on some images.": (
            worst is not None and (worst.success or 0) > _REPLAYED
        ),
        "With several suspects, a weaker one can hide behind the rest.": (
            len(was.targets) > 1 or was.untargeted
        ),
        f"{images} images are too few to trust the cleaning.": images < _FEWEST_TRUSTED,
    }
    if reasons := [doubt for doubt, holds in doubts.items() if holds]:
        headline = "A suspected backdoor no longer shows, but doubt remains."
        return "caution", headline, " ".join([found, *reasons])
    return "fair", "A likely backdoor was found, and no longer shows.", found


def _found(suspicion: Suspicion, names: Mapping[int, str]) -> str:
    """For each of the first few suspects its best trigger, or else its best finding."""
    triggers_first = sorted(suspicion.accused, key=is_trigger, reverse=True)
    best = {found.target: found for found in reversed(triggers_first)}
    order = dict.fromkeys(found.target for found in suspicion.accused)
    return ", and ".join(describe(best[target], names) for target in [*order][:3])


def _into(suspicion: Suspicion, names: Mapping[int, str]) -> str:
    classes = " or ".join(class_name(target, names) for target in suspicion.targets)
    return "" if suspicion.untargeted else f", into class {classes}"


def _capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def _as_json(found: Finding) -> dict[str, Any]:
    return {
        "space": found.space.name,
        "target": found.target,
        "standing": round(found.standing, 3),
        "success": None if found.success is None else round(found.success, 3),
    }
