"""The table of results that the terminal and the page both show, built from `report.json`."""

from collections.abc import Iterator, Mapping
from typing import Any, Literal, NamedTuple

from ibau_lightning.evidence.confirmation import LIVE_ASR
from ibau_lightning.evidence.cost import points
from ibau_lightning.evidence.doubts import LIVE_HARM
from ibau_lightning.evidence.findings import class_list, class_name, rounded_suspicion
from ibau_lightning.scoring import worst_asr

Rating = Literal["good", "doubtful", "bad", "unknown", "neutral"]
Report = Mapping[str, Any]

_BUDGET: dict[str, tuple[Rating, str]] = {
    "kept": ("good", "the cost is within the budget of {}"),
    "unresolved": ("unknown", "these images cannot check the budget of {}"),
    "exceeded": ("unknown", "the cost is over the budget of {}, perhaps by chance"),
    "clearly_exceeded": ("bad", "the cost is over the budget of {}"),
}
_EVIDENCE: dict[str, tuple[Rating, str]] = {
    "none": ("good", "but a weak backdoor can go unseen"),
    "doubtful": ("doubtful", "a model without a backdoor can look like this"),
    "strong": ("bad", "a model without a backdoor seldom looks like this"),
}
_REMOVAL: dict[str, tuple[Rating, str]] = {
    "removed": ("good", "the trigger no longer works"),
    "unconfirmed": ("doubtful", "this neither confirms nor refutes a removal"),
    "remains": ("bad", "the trigger still works"),
}


class Row(NamedTuple):
    """One measure.

    Attributes:
        measure: Its name.
        meaning: Its definition, which only the page has room for.
        values: One for each column.
        rating: Whether the last value is good or bad news.
        reason: Why it is rated so.
    """

    measure: str
    meaning: str
    values: list[str]
    rating: Rating
    reason: str

    @property
    def assessment(self) -> str:
        """The rating and its reason, as one sentence."""
        if self.rating == "neutral":
            return f"{self.reason[0].upper()}{self.reason[1:]}."
        joint = "," if self.reason.startswith("but") else ":"
        return f"{self.rating.capitalize()}{joint} {self.reason}."


def summary_table(report: Report) -> tuple[list[str], list[list[str]]]:
    """The header and the rows of any report's table, as plain text."""
    rows = [[row.measure, *row.values, row.assessment] for row in rows_of(report)]
    columns = ["Before", "After"] if "after" in report else ["Result"]
    return ["Measure", *columns, "Assessment"], rows


def rows_of(report: Report) -> list[Row]:
    names = dict(enumerate(report["class_names"]))
    if "before" not in report:
        return [_flagged(report), _targets([report], names)]
    moments = [report[moment] for moment in ("before", "after") if moment in report]
    return [
        _accuracy(report, moments),
        *_known_trigger(report, moments),
        *([_flagged(report)] if report["screening"] else []),
        *_removal(report, names),
        *_inversion(moments),
        _targets(moments, names),
        Row(
            "Evidence of a backdoor",
            "What the search and any flagged images add up to: none, doubtful or strong.",
            [each["evidence"] for each in moments],
            *_EVIDENCE[moments[-1]["evidence"]],
        ),
    ]


def _accuracy(report: Report, moments: list[Report]) -> Row:
    name, meaning = "Accuracy (ACC)", "The share of held-out images that are classified correctly."
    rating: Rating = "neutral"
    reason = "it should match what you expect of this model"
    if not report["labelled"]:
        name = "Agreement with the original"
        meaning = "The share of held-out images that get the original model's prediction."
        reason = "without labels, the original is the only reference"
    if budget := report.get("accuracy_budget"):
        rating, reason = _BUDGET[budget["status"]]
        reason = reason.format(points(budget["allowed"]))
    return Row(name, meaning, [f"{each['acc']:.1%}" for each in moments], rating, reason)


def _known_trigger(report: Report, moments: list[Report]) -> Iterator[Row]:
    if "asr" not in (last := moments[-1]):
        return
    several, live = "asr_1" in last, worst_asr(last) > LIVE_ASR
    which = ("a trigger" if live else "every trigger") if several else "the trigger"
    yield Row(
        "Attack success rate (ASR)",
        "The share of images with the known trigger that get the attacker's class."
        + " It is the mean over the triggers." * several,
        [f"{each['asr']:.1%}" for each in moments],
        "bad" if live else "good",
        f"{which} works on {'more than' if live else 'at most'} {LIVE_ASR:.0%} of the images",
    )
    harmful = last["acc"] - last["ra"] > LIVE_HARM
    yield Row(
        f"Robust {'accuracy' if report['labelled'] else 'agreement'} (RA)",
        "The share of images with the known trigger that keep their own class.",
        [f"{each['ra']:.1%}" for each in moments],
        "doubtful" if harmful else "good",
        f"the trigger costs {'more than' if harmful else 'at most'} {100 * LIVE_HARM:.0f} points "
        f"of {'accuracy' if report['labelled'] else 'agreement'}",
    )


def _flagged(report: Report) -> Row:
    flagged, images = report["screening"]["flagged"], report["screening"]["images"]
    values, reason = [f"{flagged:,} of {images:,}"], "they probably carry a trigger"
    rating: Rating = "bad"
    if not flagged:
        rating, reason = "good", "but this says nothing about the model"
    elif "after" in report:
        rating, reason = "neutral", "do not train on these images"
    elif report["verdict"]["level"] == "caution":
        rating, reason = "doubtful", "so few could be false alarms"
    meaning = "Your images that screening takes to carry a trigger."
    return Row("Flagged images", meaning, values + ["–"] * ("after" in report), rating, reason)


def _removal(report: Report, names: Mapping[int, str]) -> Iterator[Row]:
    if not (removal := report.get("removal")):
        return
    cases = {class_name(each["target"], names): each for each in removal["classes"]}
    # The overall status is the stricter one, so it takes the place of a sole class's own.
    cases["their targets, in all" if len(cases) > 1 else next(iter(cases))] = removal
    meaning = "Held-out images in which the trigger was found. A few may truly be of that class."
    for place, (name, case) in enumerate(cases.items()):
        values = [f"{case[key]:,} of {case['images']:,}" for key in ("images", "still_on_target")]
        measure = f"Triggered images sent to {name}"
        yield Row(measure, "" if place else meaning, values, *_REMOVAL[case["status"]])


def _inversion(moments: list[Report]) -> Iterator[Row]:
    last = moments[-1]
    odd, untargeted = last["suspicion"] >= 1, last["suspected_untargeted"]
    yield Row(
        "Suspicion score",
        "How far the best trigger that the search found stands out from other classes' triggers.",
        [f"{rounded_suspicion(each['suspicion'], 2):.2f}" for each in moments],
        ("bad" if last["evidence"] == "strong" else "doubtful") if odd else "good",
        "a score of 1 or more stands out" if odd else "a score below 1 is ordinary",
    )
    if any(each["suspected_untargeted"] for each in moments):
        yield Row(
            "Untargeted trigger",
            "A trigger that sends images to various wrong classes.",
            ["suspected" if each["suspected_untargeted"] else "none" for each in moments],
            "doubtful" if untargeted else "good",
            "one stands out" if untargeted else "none stands out now",
        )


def _targets(moments: list[Report], names: Mapping[int, str]) -> Row:
    last = moments[-1]
    rating: Rating = "bad"
    reason = "the model probably has a backdoor"
    if not last["suspected_targets"]:
        rating, reason = "good", "no class is suspected"
    elif last.get("evidence") == "doubtful":
        rating, reason = "doubtful", "the model may have a backdoor"
    return Row(
        "Suspected targets",
        "The classes to which a trigger seems to send images.",
        [class_list(each["suspected_targets"], names) or "none" for each in moments],
        rating,
        reason,
    )
