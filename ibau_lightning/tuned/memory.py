"""How much memory a pass may take, and how the process treats what it frees."""

import ctypes
import platform
from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

# For the activations of one pass. A GPU gives half of what is free.
_HOST_BYTES = 3 * 2**30
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_MOST_KEPT, _LARGEST_ON_HEAP = 2**29, 2**25


def images_that_fit(network: Callable[[Tensor], Tensor], pixels: Tensor) -> int:
    """Judged by what one more image adds to all that the backward pass keeps."""

    def kept(count: int) -> int:
        sizes: dict[int, int] = {}

        def note(tensor: Tensor) -> Tensor:
            sizes[tensor.data_ptr()] = tensor.numel() * tensor.element_size()
            return tensor.detach()

        with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
            network(pixels[:1].repeat(count, 1, 1, 1).requires_grad_())
        return sum(sizes.values())

    with torch.inference_mode(False), torch.enable_grad():
        # Twice, since a search keeps less than a step that needs the weights' gradients too.
        each = max(2 * (kept(2) - kept(1)), pixels[0].numel())
    room = torch.cuda.mem_get_info(pixels.device)[0] // 2 if pixels.is_cuda else _HOST_BYTES
    return max(1, room // each)


@cache
def keep_freed_memory() -> None:
    """glibc hands each pass's buffers back to the kernel, which costs a fifth of the time."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, _LARGEST_ON_HEAP)
        mallopt(_M_TRIM_THRESHOLD, _MOST_KEPT)
