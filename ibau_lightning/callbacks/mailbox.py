"""Under `ddp_spawn` and `ddp_notebook`, Lightning brings back weights but no callback's state."""

import json
import os
import warnings
import zlib
from contextlib import suppress
from typing import Any

import numpy as np
import torch

# Compressed, room for some ten thousand epochs of scores.
_BYTES = 2**18


class Mailbox:
    """Carries one JSON value from a child process to the process that made the mailbox."""

    def __init__(self) -> None:
        self._owner = os.getpid()
        with torch.inference_mode(False):
            self._bytes = torch.zeros(_BYTES, dtype=torch.uint8, device="cpu")
        with suppress(RuntimeError):  # A container may have no shared memory, and then no ranks.
            self._bytes.share_memory_()

    def send(self, value: Any) -> None:
        if os.getpid() == self._owner:
            return
        packed = np.frombuffer(zlib.compress(json.dumps(value).encode()), np.uint8)
        if len(packed) > _BYTES:
            warnings.warn("The history is too long to bring back: see the logs.", stacklevel=2)
        else:
            self._bytes.numpy()[: len(packed)] = packed

    def collect(self) -> Any:
        """What was sent since the last call, or None."""
        content = self._bytes.numpy()
        if os.getpid() != self._owner or not content[0]:
            return None
        value = json.loads(zlib.decompressobj().decompress(content.tobytes()))
        content[0] = 0
        return value
