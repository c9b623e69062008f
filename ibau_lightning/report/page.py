"""Renders a report as one self-contained page."""

import base64
import io
import json
from collections.abc import Mapping, Sequence
from typing import Any

import jinja2
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter
from PIL import Image
from torch import Tensor

from ibau_lightning.callbacks.pictures import displayable, visible
from ibau_lightning.minimax.problem import UNTARGETED
from ibau_lightning.minimax.scan import SUSPECT_SHARE
from ibau_lightning.report.evidence import Evidence, class_name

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
    report: Mapping[str, Any], before: Evidence, after: Evidence, names: Mapping[int, str]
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
    return environment.get_template("page.html").render(
        report=report,
        measures={key: text for key, text in _MEASURES.items() if key in before.scores},
        class_names=[class_name(index, names) for index in range(len(before.images))],
        triggers={"Before": _triggers(before, names), "After": _triggers(after, names)},
        curves=_curves(report["curves"]),
        suspect_share=SUSPECT_SHARE,
    )


def _triggers(evidence: Evidence, names: Mapping[int, str]) -> list[dict[str, Any]]:
    scan = evidence.scan
    suspects = [*scan.suspects, *([UNTARGETED] if scan.untargeted_suspect else [])]
    return [
        {
            "name": class_name(target, names),
            "share": scan.share(target),
            "suspect": target in suspects,
            "picture": _picture(scan.deltas[target]),
        }
        for target in (*scan.shortlist, UNTARGETED)
    ]


def _picture(delta: Tensor) -> str:
    pixels = (displayable(visible(delta)) * 255).round().byte().permute(1, 2, 0)
    picture, file = Image.fromarray(pixels.numpy()), io.BytesIO()
    picture.thumbnail((256, 256))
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
