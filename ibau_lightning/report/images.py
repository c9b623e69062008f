"""Draws the page's images and plots, as data URLs. No plot holds text from the suspect."""

import base64
import io
from collections.abc import Iterable, Mapping, Sequence

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter
from PIL import Image
from torch import Tensor
from torch.nn import functional as F

_LONGEST_SIDE = 640


def full_contrast(change: Tensor) -> Tensor:
    """A signed change on mid grey, stretched until its largest value is black or white."""
    return (change / change.abs().max().clamp(min=1e-12) + 1) / 2


def image_url(image: Tensor) -> str:
    """A (C, H, W) image in [0, 1], as its first three channels or else its first."""
    channels = image[[0, 1, 2] if len(image) >= 3 else [0, 0, 0]].float().cpu()
    pixels = (channels.clamp(0, 1) * 255).round().byte().permute(1, 2, 0)
    drawn, file = Image.fromarray(pixels.numpy()), io.BytesIO()
    drawn.thumbnail((_LONGEST_SIDE, _LONGEST_SIDE))
    drawn.save(file, format="png")
    return _data_url(file)


def grid_url(rows: Tensor) -> str:
    """(rows, columns, C, H, W) images, with a white line between them."""
    padded: Iterable[Tensor] = F.pad(rows, (1, 0, 0, 1), value=1)
    return image_url(torch.cat([torch.cat([*row], 2) for row in padded], 1))


def plot_url(
    rounds: Sequence[Mapping[str, float]], title: str, lines: Mapping[str, str]
) -> str | None:
    """The keys of `lines` by round, labelled with its values. None if no round has any of them."""
    if not any(key in row for row in rounds for key in lines):
        return None
    figure = Figure(figsize=(3.6, 2.8), dpi=180, layout="constrained")
    axes = figure.subplots()
    for key, label in lines.items():
        if points := [(row["round"], row[key]) for row in rounds if key in row]:
            axes.plot(*zip(*points, strict=True), marker="o", markersize=4, label=label)
    axes.set(title=title, xlabel="round of cleaning")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.spines[["top", "right"]].set_visible(False)
    if "acc" in lines:
        axes.set_ylim(-0.03, 1.03)
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    elif axes.dataLim.height > 100:
        axes.set_yscale("symlog", linthresh=1)
    axes.legend(frameon=False, fontsize=9)
    file = io.BytesIO()
    figure.savefig(file, format="png", metadata={"Software": None})
    return _data_url(file)


def _data_url(png: io.BytesIO) -> str:
    return "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
