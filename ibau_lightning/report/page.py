"""Renders a report as one self-contained page."""

import base64
import io
import json
from collections.abc import Mapping, Sequence
from typing import Any

import jinja2
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter
from PIL import Image
from torch import Tensor
from torch.nn import functional as F

from ibau_lightning.callbacks.pictures import displayable, visible
from ibau_lightning.evidence.findings import Finding, class_name
from ibau_lightning.evidence.record import Evidence
from ibau_lightning.evidence.suspicion import STRONG, is_strong, is_trigger
from ibau_lightning.evidence.verdict import NOTHING_FOUND

_MEASURES = {
    "acc": "Accuracy (ACC): clean images labelled correctly",
    "asr": "Attack success (ASR): triggered images given the attacker's label",
    "ra": "Robust accuracy (RA): triggered images labelled correctly",
}
_WITHOUT_LABELS = {
    "acc": "Agreement: clean images given the original's answer",
    "ra": "Robust agreement (RA): triggered images given the answer for the clean one",
}
# Of more classes, only so many are shown unfolded: the most suspicious.
_CLASS_ROWS = 50
_PANELS = {
    "Held-out images": {"acc": "ACC", "asr": "ASR", "ra": "RA"},
    "Losses": {"outer_loss": "outer", "inner_loss": "inner"},
    "Norms": {"delta_norm": "δ", "direct_norm": "direct gradient", "indirect_norm": "indirect"},
}


def render(
    report: Mapping[str, Any], before: Evidence, after: Evidence | None, names: Mapping[int, str]
) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("ibau_lightning", "report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["percent"] = lambda rate: "–" if rate is None else f"{rate:.1%}"
    environment.filters["setting"] = lambda v: (
        v if isinstance(v, str) else json.dumps(v, ensure_ascii=False)
    )
    moments = {"before": before} | ({"after": after} if after else {})
    measures = _MEASURES if before.labelled else _MEASURES | _WITHOUT_LABELS
    suspicions = {moment: _suspicions(evidence) for moment, evidence in moments.items()}
    classes = range(len(before.images))
    rated = sorted(suspicions["before"], key=lambda index: -suspicions["before"][index])
    shown = classes if len(classes) <= _CLASS_ROWS else rated[:_CLASS_ROWS]
    return environment.get_template("page.html").render(
        report=report,
        tone="blank" if report["verdict"]["label"] == NOTHING_FOUND else report["verdict"]["level"],
        measure=before.measure,
        strong=STRONG,
        moments=[*moments],
        measures={key: text for key, text in measures.items() if key in before.scores},
        class_names=[class_name(index, names) for index in classes],
        shown=shown,
        folded=sorted({*classes} - {*shown}),
        findings={
            moment: _findings(evidence, before, names) for moment, evidence in moments.items()
        },
        suspicions=suspicions,
        curves=_curves(report["curves"], before.labelled) if after else None,
    )


def _findings(
    evidence: Evidence, before: Evidence, names: Mapping[int, str]
) -> list[dict[str, Any]]:
    """The suspects that were tried, or else the nearest miss; then the earlier suspects again."""
    examined = evidence.examination
    accused = {id(found) for found in evidence.suspicion.accused}
    tried = [f for f in examined.findings if f.examples is not None]
    shown = [f for f in tried if id(f) in accused] or tried[:1]
    pairs = zip(before.examination.findings, examined.replayed, strict=False)
    replayed = [now for then, now in pairs if is_trigger(then)]
    cards = [_card(found, names, replayed=False) for found in shown]
    again = [f for f in [*replayed, *examined.nearby] if f.examples is not None]
    return [_card(found, names, replayed=True) for found in again] + cards


def _card(found: Finding, names: Mapping[int, str], replayed: bool) -> dict[str, Any]:
    assert found.examples is not None
    delta = found.delta.cpu()
    change = visible(found.examples[1, 0] - found.examples[0, 0])
    alone = visible(delta) if found.space.additive else change if found.space.keeps_label else delta
    status = "strong" if is_strong(found) else "doubtful" if found.suspicion >= 1 else "ordinary"
    rows = [torch.cat([*row], 2) for row in F.pad(found.examples, (1, 0, 0, 1), value=1)]
    return {
        "text": found.describe(names),
        "status": "replayed" if replayed else status,
        "suspicion": found.suspicion,
        "harm": max(0, found.harm or 0),
        "alone": _picture(alone),
        "examples": None if found.space.hides_image else _picture(torch.cat(rows, 1)),
    }


def _suspicions(evidence: Evidence) -> dict[int, float]:
    """The highest for each class that was rated."""
    findings = reversed(evidence.examination.findings)
    return {found.target: found.suspicion for found in findings if found.target >= 0}


def _picture(image: Tensor) -> str:
    pixels = (displayable(image) * 255).round().byte().permute(1, 2, 0)
    picture, file = Image.fromarray(pixels.numpy()), io.BytesIO()
    picture.thumbnail((640, 640))
    picture.save(file, format="png")
    return _data_url(file)


def _curves(rounds: Sequence[Mapping[str, float]], labelled: bool) -> str:
    figure = Figure(figsize=(10, 2.8), dpi=150, layout="constrained")
    for axes, (title, lines) in zip(figure.subplots(1, 3), _PANELS.items(), strict=True):
        for key, label in lines.items():
            if points := [(row["round"], row[key]) for row in rounds if key in row]:
                name = "agreement" if key == "acc" and not labelled else label
                axes.plot(*zip(*points, strict=True), marker="o", markersize=4, label=name)
        axes.set(title=title, xlabel="round")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.spines[["top", "right"]].set_visible(False)
        if "acc" in lines:
            axes.set_ylim(-0.03, 1.03)
            axes.yaxis.set_major_formatter(PercentFormatter(1))
        else:
            axes.set_yscale("symlog", linthresh=1)
        if axes.lines:
            axes.legend(frameon=False, fontsize=9)
    file = io.BytesIO()
    figure.savefig(file, format="png", metadata={"Software": None})
    return _data_url(file)


def _data_url(png: io.BytesIO) -> str:
    return "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
