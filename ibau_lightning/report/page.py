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
from ibau_lightning.evidence.examination import Finding
from ibau_lightning.evidence.suspicion import BARS, PICTURES, excess, is_strong
from ibau_lightning.evidence.verdict import Evidence, class_name, describe

_MEASURES = {
    "acc": "Accuracy (ACC): clean images labelled correctly",
    "asr": "Attack success (ASR): triggered images given the attacker's label",
    "ra": "Robust accuracy (RA): triggered images labelled correctly",
}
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
    environment.filters["percent"] = lambda rate: "no images" if rate is None else f"{rate:.1%}"
    environment.filters["setting"] = lambda v: (
        v if isinstance(v, str) else json.dumps(v, ensure_ascii=False)
    )
    moments = {"before": before} | ({"after": after} if after else {})
    return environment.get_template("page.html").render(
        report=report,
        moments=[*moments],
        measures={key: text for key, text in _MEASURES.items() if key in before.scores},
        class_names=[class_name(index, names) for index in range(len(before.images))],
        findings={moment: _findings(evidence, names) for moment, evidence in moments.items()},
        excesses={moment: _excesses(evidence) for moment, evidence in moments.items()},
        curves=_curves(report["curves"]) if after else None,
    )


def _findings(evidence: Evidence, names: Mapping[int, str]) -> list[dict[str, Any]]:
    """The suspects that were tried, or else the nearest miss; then the earlier suspects again."""
    examined = evidence.examination
    tried = [f for f in [*examined.findings, *examined.nearby] if f.examples is not None]
    shown = [f for f in tried if excess(f) >= 1] or sorted(tried, key=excess)[-1:]
    replayed = [f for f in examined.replayed if excess(f) >= 1 and f.space.name not in PICTURES]
    cards = [_card(found, names, replayed=False) for found in shown]
    return [_card(f, names, replayed=True) for f in replayed if f.examples is not None] + cards


def _card(found: Finding, names: Mapping[int, str], replayed: bool) -> dict[str, Any]:
    assert found.examples is not None
    delta = found.delta.cpu()
    change = visible(found.examples[1, 0] - found.examples[0, 0])
    alone = visible(delta) if found.space.additive else change if found.space.keeps_label else delta
    status = "strong" if is_strong(found) else "doubtful" if excess(found) >= 1 else "ordinary"
    rows = [torch.cat([*row], 2) for row in F.pad(found.examples, (1, 0, 0, 1), value=1)]
    return {
        "text": describe(found, names),
        "status": "replayed" if replayed else status,
        "standing": found.standing,
        "bar": BARS[found.space.name],
        "alone": _picture(alone),
        "examples": _picture(torch.cat(rows, 1)) if found.space.name not in PICTURES else None,
    }


def _excesses(evidence: Evidence) -> list[float | None]:
    highest: dict[int, float] = {}
    for found in evidence.examination.findings:
        highest[found.target] = max(excess(found), highest.get(found.target, 0))
    return [highest.get(index) for index in range(len(evidence.images))]


def _picture(image: Tensor) -> str:
    pixels = (displayable(image) * 255).round().byte().permute(1, 2, 0)
    picture, file = Image.fromarray(pixels.numpy()), io.BytesIO()
    picture.thumbnail((640, 640))
    picture.save(file, format="png")
    return _data_url(file)


def _curves(rounds: Sequence[Mapping[str, float]]) -> str:
    figure = Figure(figsize=(10, 2.8), dpi=150, layout="constrained")
    for axes, (title, lines) in zip(figure.subplots(1, 3), _PANELS.items(), strict=True):
        for key, label in lines.items():
            if points := [(row["round"], row[key]) for row in rounds if key in row]:
                axes.plot(*zip(*points, strict=True), marker="o", markersize=4, label=label)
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
