"""Writes safetensors files whose bytes, and so whose hashes, depend on their content alone."""

import json
from pathlib import Path

import safetensors.torch
from torch import Tensor

from ibau_lightning.files import atomic_path

# A file starts with the length of its JSON header, and the tensors start at a multiple of this.
_WORD = 8


def write_safetensors(path: Path, tensors: dict[str, Tensor], metadata: dict[str, str]) -> None:
    """The library's `save_file` orders the metadata at random, and hides a full disk's OSError."""
    content = memoryview(safetensors.torch.save(tensors, metadata))
    end = _WORD + int.from_bytes(content[:_WORD], "little")
    fields = json.loads(bytes(content[_WORD:end]))
    fields["__metadata__"] = dict(sorted(metadata.items()))
    header = json.dumps(fields, ensure_ascii=False, separators=(",", ":")).encode()
    header += b" " * (-len(header) % _WORD)
    with atomic_path(path) as partial, partial.open("wb") as file:
        file.writelines([len(header).to_bytes(_WORD, "little"), header, content[end:]])
