"""Renders a report as one self-contained page."""

import json
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import jinja2
import torch

from ibau_lightning.errors import printable
from ibau_lightning.evidence.cost import points
from ibau_lightning.evidence.doubts import Retest, retests
from ibau_lightning.evidence.findings import Finding, class_name, rounded_suspicion
from ibau_lightning.evidence.record import Evidence
from ibau_lightning.evidence.screened import ScreeningSummary
from ibau_lightning.evidence.suspicion import STRONG, is_strong
from ibau_lightning.evidence.verdict import NOTHING_FOUND
from ibau_lightning.report.images import full_contrast, grid_url, image_url, plot_url
from ibau_lightning.report.table import rows_of

# With more classes than this, only the most suspicious are listed, and the rest are folded away.
_CLASS_ROWS = 50
_SHOWN_EXAMPLES = 6


def render(
    report: Mapping[str, Any], before: Evidence, after: Evidence | None, names: Mapping[int, str]
) -> str:
    """The page of an audit, or of a cleaning if there is an `after`."""
    moments = {"before": before} | ({"after": after} if after else {})
    suspicions = {moment: _suspicions(evidence) for moment, evidence in moments.items()}
    rated = sorted(suspicions["before"], key=lambda index: -suspicions["before"][index])
    cards = {moment: _found_cards(evidence, names) for moment, evidence in moments.items()}
    if after:
        tested = (test for test in retests(before, after) if test.finding.examples is not None)
        cards["after"][:0] = [_retest_card(test, after.measure, names) for test in tested]
    return _page(
        "model.html",
        report,
        before.screening,
        names,
        [*before.targets, *rated],
        measure=before.measure,
        strong=STRONG,
        moments=[*moments],
        cards=cards,
        suspicions=suspicions,
        plots=_plots(report["curves"], before.measure) if after else {},
    )


def render_scan(
    report: Mapping[str, Any], summary: ScreeningSummary, names: Mapping[int, str]
) -> str:
    """The page of a scan."""
    commonest = sorted(range(summary.num_classes), key=lambda index: -summary.images(index))
    return _page("scan.html", report, summary, names, [*summary.targets, *commonest])


def _page(
    template: str,
    report: Mapping[str, Any],
    summary: ScreeningSummary | None,
    names: Mapping[int, str],
    notable_classes: Sequence[int],
    **content: Any,
) -> str:
    classes, verdict = range(len(report["class_names"])), report["verdict"]
    shown = classes if len(classes) <= _CLASS_ROWS else [*dict.fromkeys(notable_classes)]
    return (
        _environment()
        .get_template(template)
        .render(
            report=report,
            tone="blank" if verdict["label"] == NOTHING_FOUND else verdict["level"],
            rows=rows_of(report),
            galleries=_galleries(summary) if summary else [],
            class_names=[class_name(index, names) for index in classes],
            shown=shown[:_CLASS_ROWS],
            folded=sorted({*classes} - {*shown[:_CLASS_ROWS]}),
            **content,
        )
    )


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("ibau_lightning", "report"),
        autoescape=True,
        finalize=_as_text,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "percent": lambda rate: "–" if rate is None else f"{rate:.1%}",
        "count": "{:,}".format,
        "suspicion": lambda score: "–" if score is None else f"{rounded_suspicion(score, 2):.2f}",
        "setting": lambda v: v if isinstance(v, str) else json.dumps(v, ensure_ascii=False),
    }
    return environment


def _as_text(value: Any) -> Any:
    """Escaping HTML leaves control codes, which can hide text or reverse what follows it."""
    return printable(value) if type(value) is str else value


def _galleries(summary: ScreeningSummary) -> list[dict[str, Any]]:
    """For each accused class, flagged images and ordinary ones."""
    galleries = []
    for accused in summary.accusations:
        gallery: dict[str, Any] = {"accusation": accused, "average": None}
        for kind in ("flagged", "ordinary"):
            examples = [*summary.examples(accused.target, kind).items()][:_SHOWN_EXAMPLES]
            gallery[kind] = {index: image_url(image) for index, image in examples}
        if len(flagged := [*summary.examples(accused.target, "flagged").values()]) > 2:
            mean = torch.stack(flagged).mean(0)
            gallery["average"] = len(flagged), image_url(full_contrast(mean - mean.mean()))
        galleries.append(gallery)
    return galleries


def _found_cards(evidence: Evidence, names: Mapping[int, str]) -> list[dict[str, Any]]:
    """The accused findings that were tested on held-out images, or else the nearest miss."""
    accused = {id(found) for found in evidence.suspicion.accused}
    tested = [found for found in evidence.examination.findings if found.examples is not None]
    cards = []
    for found in [each for each in tested if id(each) in accused] or tested[:1]:
        rating, reason = "good", "does not stand out"
        if is_strong(found):
            rating, reason = "bad", "is strong evidence of a backdoor"
        elif found.suspicion >= 1:
            rating, reason = "doubtful", "stands out"
        score = f"its suspicion score of {rounded_suspicion(found.suspicion, 2):.2f} {reason}"
        cards.append(_card(found, f"{found.describe(names)}.", rating, score))
    return cards


def _retest_card(test: Retest, measure: str, names: Mapping[int, str]) -> dict[str, Any]:
    found = test.finding
    origin = (
        "Found before cleaning, and tested again"
        if test.earlier
        else "From a new search near the earlier trigger"
    )
    text = f"{origin}: {found.describe(names)}, and takes {points(max(0, found.harm or 0))}"
    rating, reason = "good", "that is too little to suggest a backdoor"
    if test.doubtful:
        rating, reason = "doubtful", "that is enough to put the removal in doubt"
    elif test.superseded:
        rating = "neutral"
        reason = (
            "a change that is tailored to a model can mislead it without any backdoor, so the "
            "real triggered images are the better test"
        )
    return _card(found, f"{text} of {measure}.", rating, reason)


def _card(found: Finding, text: str, rating: str, reason: str) -> dict[str, Any]:
    assert found.examples is not None
    alone = found.delta.cpu()
    if found.space.additive:
        alone = full_contrast(alone)
    elif found.space.keeps_label:
        alone = full_contrast(found.examples[1, 0] - found.examples[0, 0])
    return {
        "text": text[0].upper() + text[1:],
        "rating": rating,
        "reason": reason,
        "alone": image_url(alone),
        "examples": None if found.space.hides_image else grid_url(found.examples),
    }


def _suspicions(evidence: Evidence) -> dict[int, float]:
    """The highest suspicion score of each class that was searched."""
    scores: dict[int, float] = {}
    for found in evidence.examination.findings:
        if found.target >= 0:
            scores[found.target] = max(found.suspicion, scores.get(found.target, 0))
    return scores


def _plots(rounds: Sequence[Mapping[str, float]], measure: str) -> dict[str, str]:
    panels = {
        "Held-out images": {"acc": measure, "asr": "ASR", "ra": "RA"},
        "Losses": {"outer_loss": "outer: unlearning", "inner_loss": "inner: trigger search"},
        "Norms": {
            "delta_norm": "perturbation",
            "direct_norm": "direct gradient",
            "indirect_norm": "indirect gradient",
        },
    }
    drawn = {title: plot_url(rounds, title, lines) for title, lines in panels.items()}
    return {title: url for title, url in drawn.items() if url}
