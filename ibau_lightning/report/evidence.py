"""What is known about a network at one moment, and what it adds up to."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from ibau_lightning.minimax.problem import UNTARGETED
from ibau_lightning.minimax.scan import Scan

REPORT_FORMAT = 1
_LIVE_ASR = 0.1
_HEADLINE_MEASURES = {"acc": "Accuracy on held-out images", "asr": "The known trigger's success"}
_NO_GUARANTEE = "This is evidence, not a guarantee: a search can miss a backdoor."


@dataclass(frozen=True)
class Evidence:
    """Scores and per-class counts on held-out images, and a fresh search for triggers."""

    scores: dict[str, float]
    correct: list[int]
    images: list[int]
    scan: Scan

    def as_json(self) -> dict[str, Any]:
        counts = zip(self.correct, self.images, strict=True)
        return {
            **self.scores,
            "acc_per_class": [round(hits / total, 6) if total else None for hits, total in counts],
            "trigger_sizes": [round(size, 3) for size in self.scan.sizes.tolist()],
            "untargeted_trigger_size": round(self.scan.untargeted_size, 3),
            "suspected_targets": self.scan.suspects,
            "suspected_untargeted": self.scan.untargeted_suspect,
        }

    def suspicion(self, names: Mapping[int, str]) -> str:
        """What an unusually small trigger does to this network; empty if none was found."""
        if self.scan.suspects:
            return "sends images to class " + " or ".join(
                class_name(c, names) for c in self.scan.suspects
            )
        return "sends images to various wrong classes" if self.scan.untargeted_suspect else ""


class Verdict(NamedTuple):
    level: Literal["danger", "caution", "fair"]
    headline: str
    explanation: str


def class_name(index: int, names: Mapping[int, str]) -> str:
    if index == UNTARGETED:
        return "any wrong class"
    return f"{index} ({names[index]})" if index in names else str(index)


def judge(before: Evidence, after: Evidence, outcome: str, names: Mapping[int, str]) -> Verdict:
    """The worst news comes first, and nothing is ever called clean."""
    was, still = before.suspicion(names), after.suspicion(names)
    facts = " ".join(
        f"{measure} went from {before.scores[key]:.1%} to {after.scores[key]:.1%}."
        for key, measure in _HEADLINE_MEASURES.items()
        if key in after.scores
    )
    if outcome != "completed":
        cause = (
            "Accuracy collapsed, so the run was stopped."
            if outcome == "stopped_by_guard"
            else "Not every step ran."
        )
        return Verdict(
            "danger", "Cleaning did not finish. The backdoor may remain.", f"{cause} {facts}"
        )
    if after.scores.get("asr", 0) > _LIVE_ASR:
        return Verdict("danger", "The known trigger still works. Do not deploy this model.", facts)
    if still:
        found = f"After cleaning, an unusually small trigger {still}."
        return Verdict("danger", "A backdoor may remain.", f"{found} {facts}")
    if was:
        found = f"Before cleaning, an unusually small trigger {was}; afterwards, none was found."
        headline = "A likely backdoor was found, and no longer shows."
        return Verdict("fair", headline, f"{found} {facts} {_NO_GUARANTEE}")
    if before.scores.get("asr", 0) > 2 * _LIVE_ASR:
        missed = "The search did not see this backdoor, so it says little about others."
        return Verdict(
            "caution", "The known trigger no longer works.", f"{facts} {missed} {_NO_GUARANTEE}"
        )
    unseen = "Either the model has none, or one that the search cannot see may remain."
    return Verdict(
        "caution",
        "The search found no backdoor, before or after.",
        f"{unseen} {facts} {_NO_GUARANTEE}",
    )
