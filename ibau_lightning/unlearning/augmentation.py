"""Random changes that leave an image's class as it is.

A network learns to ignore them at little cost in accuracy, and with them much of a weak trigger.
"""

import torch
from torch import Tensor

from ibau_lightning.minimax.balls import l2_scale, norms, unit
from ibau_lightning.minimax.problem import Problem
from ibau_lightning.search.variations import enlarged, falling, filtered, frequencies

# The share of the noise that is a trace of another image.
_BLENDS = 0.3
# The spread of the random filter on a δ, in the log of its gains.
_JITTER = 0.8
# Inversion finds a patch's place better than its content, so this share of the suspected patches
# get new content.
_REPAINTED = 0.6
# A class is mirrored if the original recognises this share of its images in a mirror.
_SYMMETRIC = 0.64
_MIRROR_IMAGES = 1024


def noise_for(problem: Problem, pixels: Tensor, radius: float) -> Tensor:
    """For each image, what to add to it: noise with a random spectrum, or a trace of an image."""
    if not len(pixels):  # The FFT takes no empty batch.
        return pixels
    noise = _noise(problem, pixels, _between(problem, pixels, 0, 1.5))
    noise = noise * (_field(problem, noise, 4, 4) * _between(problem, pixels, 0, 2)).exp()
    noise = unit(noise) * _between(problem, pixels, 0.3, 1) * radius * l2_scale(pixels)
    blends = (problem.draw(len(pixels))[0] - pixels) * _between(problem, pixels, 0.1, 0.3)
    return blends.where(_between(problem, pixels, 0, 1) < _BLENDS, noise)


def draw_variations(problem: Problem, like: Tensor) -> list[Tensor]:
    """The random numbers that `varied` takes, a row for each of `like`."""
    content = _noise(problem, like, _between(problem, like, 0.5, 4)).sign()
    return [_log_gains(problem, like), content, _between(problem, like, 0, 1)]


def varied(
    deltas: Tensor, suspicion: Tensor, log_gains: Tensor, content: Tensor, chance: Tensor
) -> Tensor:
    """Each δ changed at random, at its own norm, or the network would learn to cancel just that δ.

    Args:
        suspicion: From 0 to 1, how much each δ looks like a backdoor's trigger.
    """
    jittered = filtered(deltas, (_JITTER * (1 - suspicion) * log_gains).exp())
    places = deltas.detach().abs().mean(1, keepdim=True).sqrt()
    untouched = (places == 0).to(places).mean((2, 3), keepdim=True)
    changed = (places * content).where(chance < _REPAINTED * suspicion * untouched, jittered)
    tiny = 1e-12  # On both sides, or a δ of zero would get no gradient and never leave.
    return changed * ((norms(deltas.detach()) + tiny) / (norms(changed.detach()) + tiny))


def shifted(problem: Problem, pixels: Tensor) -> Tensor:
    """Each image moved by up to a fourteenth of its side."""
    count, _, height, width = pixels.shape
    lines = []
    for length in (height, width):
        shifts = ((problem.uniform(count, 1) - 0.5) * length / 7).round().long()
        lines.append((torch.arange(length, device=pixels.device) + shifts).clamp(0, length - 1))
    pixels = pixels.gather(2, lines[0][:, None, :, None].expand_as(pixels))
    return pixels.gather(3, lines[1][:, None, None, :].expand_as(pixels))


@torch.no_grad()
def mirrorable(problem: Problem) -> Tensor:
    """For each class, whether the network knows it in a mirror too. Most digits and signs fail."""
    index = problem.shuffled(len(problem.clean.labels))[: problem.affordable(_MIRROR_IMAGES)]
    parts = (problem.clean.pixels(part).flip(3) for part in index.split(64))
    mirrored = torch.cat([problem.network(part).argmax(1) for part in parts])
    labels = problem.clean.labels[index]
    kept = labels[mirrored == labels].bincount(minlength=problem.num_classes)
    return kept > _SYMMETRIC * labels.bincount(minlength=problem.num_classes)


def mixed(problem: Problem, pixels: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """Mixup: each image is blended with its neighbour, and so is its one-hot label."""
    share = (problem.uniform(len(pixels), 1) ** 2 / 2).to(pixels.dtype)
    blends = pixels.lerp(pixels.roll(1, 0), share[..., None, None])
    return blends, labels.lerp(labels.roll(1, 0), share)


def _noise(problem: Problem, like: Tensor, exponents: Tensor) -> Tensor:
    """Grey or coloured, with a random spectrum that falls by those powers of the frequency."""
    noise = torch.empty_like(like).normal_(generator=problem.generator)
    noise = noise.where(_between(problem, like, 0, 1) < 0.5, noise[:, :1])
    return filtered(noise, falling(noise, exponents) * (1.5 * _log_gains(problem, noise)).exp())


def _log_gains(problem: Problem, like: Tensor) -> Tensor:
    """For each image, a smooth random function of the frequency and its direction."""
    down, across = (each.clamp(-16, 16).round().long() for each in frequencies(like))
    table = _field(problem, like.new_empty(len(like), 1, 33, 17), 9, 5)
    return table[:, :, down + 16, across]


def _field(problem: Problem, like: Tensor, *knots: int) -> Tensor:
    """For each image, a smooth map of standard normal values."""
    return enlarged(like.new_empty(len(like), 1, *knots).normal_(generator=problem.generator), like)


def _between(problem: Problem, like: Tensor, low: float, high: float) -> Tensor:
    return low + (high - low) * problem.uniform(len(like), 1, 1, 1).to(like)
