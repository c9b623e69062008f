"""Names a file that is sound, but not of a kind that we read."""

import re
import zipfile
from contextlib import suppress
from pathlib import Path

_CONVERT = "give the PyTorch or safetensors weights that it was made from, or convert it"
_UNPACK = "unpack it, and give the weights file in it"
_BY_START = {
    rb"\x08[\x01-\x20][\x12\x1a\x22\x28\x32\x3a\x42]": ("an ONNX model", _CONVERT),
    rb"\x89HDF": ("an HDF5 file, as Keras writes", _CONVERT),
    rb"....TFL3": ("a TensorFlow Lite model", _CONVERT),
    rb"....ET\d\d": ("an ExecuTorch program", _CONVERT),
    rb"....ORTM": ("an ONNX Runtime model", _CONVERT),
    rb"[fp]trt": ("a TensorRT engine", _CONVERT),
    rb"GGUF": ("a GGUF file", _CONVERT),
    rb"\x93NUMPY": ("a NumPy array", "give a PyTorch or safetensors file"),
    rb"\x1f\x8b|BZh|\xfd7zXZ|7z\xbc\xaf|Rar!|\x28\xb5\x2f\xfd": ("a compressed file", _UNPACK),
    rb"(?=.{257}ustar)(.{1024})?sys_info\0": (
        "in the tar format of PyTorch 0.1",
        "if you trust it, load it with PyTorch and save it again",
    ),
    rb".{257}ustar": ("a tar archive", _UNPACK),
    rb"\x89PNG|\xff\xd8\xff|GIF8": ("an image", "give it as data, and a weights file here"),
    rb'(\xef\xbb\xbf)?\s*\{\s*"': (
        "JSON, such as a config",
        "give its folder as model, and no weights",
    ),
}
_BY_RECORD = {
    r"model\.weights\.(h5|npz)": ("a Keras model", _CONVERT),
    r".*/(archive_format|serialized_exported_program\.json)": ("a torch.export program", _CONVERT),
    r".*/\.data/extern_modules": ("a torch.package, which is code", _CONVERT),
    r".*\.npy": ("an archive of NumPy arrays", "give a PyTorch or safetensors file"),
}
# These have no signature of their own, and some start as ONNX does.
_BY_SUFFIX = {
    ".pb": "a TensorFlow graph",
    ".index": "a TensorFlow checkpoint",
    ".data-00000-of-00001": "a TensorFlow checkpoint",
    ".mlmodel": "a Core ML model",
    ".caffemodel": "a Caffe model",
    ".msgpack": "a Flax checkpoint",
    ".pdparams": "a PaddlePaddle checkpoint",
    ".params": "an MXNet checkpoint",
    ".t7": "a Lua Torch file",
    ".xml": "an OpenVINO model",
    ".onnx": "an ONNX model",
}


def other_format(path: Path) -> tuple[str, str] | None:
    """What the file is and what to do, once it has failed to open as weights."""
    with path.open("rb") as file:
        start = file.read(2048)
    if start.startswith(b"PK"):
        return _kind_of_archive(path)
    if start.startswith(b"\x80\x02\x8a\x0a"):  # PyTorch's older format, whatever its name.
        return None
    if path.suffix.lower() in _BY_SUFFIX:
        return _BY_SUFFIX[path.suffix.lower()], _CONVERT
    if start[8:9] == b"{" and not any(start[4:8]):  # safetensors
        return None
    return next((kind for sign, kind in _BY_START.items() if re.match(sign, start, re.S)), None)


def _kind_of_archive(path: Path) -> tuple[str, str] | None:
    with suppress(Exception), zipfile.ZipFile(path) as archive:  # It may be damaged in any way.
        names = archive.namelist()
        for sign, kind in _BY_RECORD.items():
            if any(re.fullmatch(sign, name) for name in names):
                return kind
        if not any(re.fullmatch(r"[^/]*/(data\.pkl|version)", name) for name in names):
            return "a zip archive", _UNPACK
    return None
