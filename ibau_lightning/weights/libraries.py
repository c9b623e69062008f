"""timm's and transformers' own loaders, given tensors that we read and nothing else."""

import copy
import glob
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ibau_lightning.errors import InputError, few
from ibau_lightning.weights import facts
from ibau_lightning.weights.size_limits import OversizedError, within_reach_of

_TRANSFORMERS_FILES = (
    *("model.safetensors", "model.safetensors.index.json"),
    *("pytorch_model.bin", "pytorch_model.bin.index.json"),
)
_TIMM_FILES = (
    *("model.safetensors", "pytorch_model.bin", "pytorch_model.pth", "model.pth"),
    *("open_clip_model.safetensors", "open_clip_pytorch_model.safetensors"),
    *("open_clip_pytorch_model.bin", "open_clip_pytorch_model.pth"),
    *("*.safetensors", "*.pth", "*.pth.tar", "*.bin"),
)


class Library(ABC):
    """How one library opens a folder.

    Attributes:
        locations: Where it looks for the state dict within a file, in its own order.
        from_hub: The user gave a hub name. timm chooses its file differently for one.
    """

    name: ClassVar[str]
    locations: ClassVar[tuple[tuple[str, ...], ...]] = ((),)

    def __init__(self, folder: Path, config: Mapping[str, Any], from_hub: bool = False) -> None:
        if not find_spec(self.name):
            raise InputError(
                f"{folder} holds a {self.name} model, and {self.name} is not installed: run "
                f"`pip install {self.name}`."
            )
        self.folder, self.config, self.from_hub = folder, config, from_hub

    def file_patterns(self) -> tuple[str, ...]:
        """The weights files that it looks for, in its own order."""
        named = self.config.get("transformers_weights")
        return (glob.escape(str(named)),) if named else _TRANSFORMERS_FILES

    def load(self) -> nn.Module:
        """Open the folder with the library's usual call. Only for a folder that we wrote."""
        from transformers import AutoModelForImageClassification

        with _quiet():
            return AutoModelForImageClassification.from_pretrained(
                self.folder, dtype=torch.float32, trust_remote_code=False, use_kernels=False
            )

    @abstractmethod
    def build(self, tensors: Mapping[str, Tensor]) -> nn.Module:
        """The network in float32, with every weight from `tensors`."""

    @abstractmethod
    def facts(self, network: nn.Module) -> facts.ModelFacts: ...

    @abstractmethod
    def export(self, network: nn.Module) -> dict[str, Tensor]:
        """The state dict, under the keys that the library would save."""


class Timm(Library):
    name = "timm"
    locations = (("state_dict_ema",), ("model_ema",), ("state_dict",), ("model",), ())
    _prefix = ""

    def file_patterns(self) -> tuple[str, ...]:
        if self.config.get("transformers_weights"):
            raise InputError(
                f"{self.folder / 'config.json'} has `transformers_weights`, so timm and "
                "transformers would load different files: remove that setting."
            )
        name = str(self.config.get("pretrained_cfg", self.config).get("hf_hub_filename") or "")
        if not self.from_hub or name in ("", "pytorch_model.bin"):
            usual = _TIMM_FILES[:2] if self.from_hub else _TIMM_FILES
            saved_by_transformers = bool(self.config.get("model_type"))
            return (*_TRANSFORMERS_FILES, *usual) if saved_by_transformers else usual
        safe = "open_clip_model.bin" if name == "open_clip_pytorch_model.bin" else name
        safe = safe.removesuffix(".bin") + ".safetensors" if name.endswith(".bin") else name
        return glob.escape(safe), glob.escape(name)

    def load(self) -> nn.Module:
        import timm

        files = [name for name in _TRANSFORMERS_FILES if (self.folder / name).exists()]
        if files and (self.config.get("model_type") or files[0].endswith(".json")):
            return super().load()
        return timm.create_model(f"local-dir:{self.folder}", pretrained=True).float().eval()

    def build(self, tensors: Mapping[str, Tensor]) -> nn.Module:
        import timm

        # With these, timm leaves layers at random without a word.
        arguments = self.config.get("model_args") or {}
        classes = self.config.get(
            "num_classes", self.config.get("pretrained_cfg", {}).get("num_classes")
        )
        if "pretrained_strict" in arguments or arguments.get("num_classes", classes) != classes:
            raise ValueError("its model_args would leave weights out")
        wrapped = all(key.startswith("timm_model.") for key in tensors)  # By transformers.
        self._prefix = "timm_model." if wrapped else ""
        state = timm.models.clean_state_dict(
            {key.removeprefix(self._prefix): value for key, value in tensors.items()}
        )
        source = {"state_dict": state, "source": None, "file": None, "custom_load": False}
        name, config = f"local-dir:{self.folder}", self.folder / "config.json"
        try:  # The meta device allocates nothing, but not every architecture can be built on it.
            with within_reach_of(tensors, config), torch.device("meta"):
                timm.create_model(name)
        except OversizedError:
            raise
        except Exception:
            pass
        with within_reach_of(tensors, config):
            network: Any = timm.create_model(name, pretrained=True, pretrained_cfg_overlay=source)
        network.pretrained_cfg.pop("state_dict")
        return network.float().eval()

    def facts(self, network: nn.Module) -> facts.ModelFacts:
        return facts.timm_facts(network)

    def export(self, network: nn.Module) -> dict[str, Tensor]:
        return network.state_dict(prefix=self._prefix)


class Transformers(Library):
    name = "transformers"

    def build(self, tensors: Mapping[str, Tensor]) -> nn.Module:
        with _quiet(), within_reach_of(tensors, self.folder / "config.json"):
            kind, config = self._class_and_config()
            network, loading = kind.from_pretrained(
                None,
                config=config,
                # It may keep the tensors that it is given.
                state_dict={key: value.clone() for key, value in tensors.items()},
                dtype=torch.float32,
                use_kernels=False,  # They are code from the hub.
                ignore_mismatched_sizes=True,
                output_loading_info=True,
            )
        lacking = {*loading["missing_keys"], *(each[0] for each in loading["mismatched_keys"])}
        if lacking := {key for key in lacking if not key.endswith("num_batches_tracked")}:
            raise InputError(
                f"The weights in {self.folder} do not fit {kind.__name__} (missing, or of another "
                f"shape: {few(sorted(lacking))}): give a model that was trained to classify images."
            )
        return network.eval()

    def facts(self, network: nn.Module) -> facts.ModelFacts:
        described = any(self.folder.glob("*processor_config.json"))
        with _quiet():
            processor = facts.image_processor(self.folder, network.config) if described else None
            return facts.transformers_facts(network, processor)

    def export(self, network: nn.Module) -> dict[str, Tensor]:
        from transformers.core_model_loading import revert_weight_conversion

        return revert_weight_conversion(network, network.state_dict())  # type: ignore[arg-type]

    def _class_and_config(self) -> tuple[Any, Any]:
        from transformers import CONFIG_MAPPING
        from transformers import MODEL_FOR_IMAGE_CLASSIFICATION_MAPPING as CLASSIFIERS

        family = self.config["model_type"]
        if family not in CONFIG_MAPPING or CONFIG_MAPPING[family] not in CLASSIFIERS:
            raise InputError(
                f"{self.folder} holds a model of type {family!a}, for which transformers has no "
                "image classifier, and code that comes with a model is never run: build the "
                "network yourself, and give its file as weights."
            )
        kinds: Any = CLASSIFIERS[CONFIG_MAPPING[family]]
        kinds = kinds if isinstance(kinds, tuple | list) else (kinds,)
        named = [
            kind for kind in kinds if kind.__name__ in (self.config.get("architectures") or ())
        ]
        return (named or kinds)[0], CONFIG_MAPPING[family].from_dict(
            copy.deepcopy(dict(self.config))
        )


def saved_keys(network: nn.Module, prefix: str = "") -> dict[str, str]:
    """The names under which transformers saves the keys of its models within `network`."""
    if not facts.is_from_transformers(network):
        children = (saved_keys(child, f"{prefix}{n}.") for n, child in network.named_children())
        return {key: saved for each in children for key, saved in each.items()}
    from transformers.core_model_loading import revert_weight_conversion

    fresh: Any = copy.copy(network)
    fresh._weight_conversions = None  # Or it would go by the file that it was loaded from.
    state = network.state_dict()
    keys = {id(tensor): key for key, tensor in state.items()}
    saved = revert_weight_conversion(fresh, state)
    return {prefix + keys[id(v)]: prefix + name for name, v in saved.items() if id(v) in keys}


def library_of(folder: Path, config: Mapping[str, Any], from_hub: bool = False) -> Library:
    if "architecture" in config and config.get("model_type") in (None, "timm_wrapper"):
        return Timm(folder, config, from_hub)
    if isinstance(config.get("model_type"), str) and config["model_type"] != "timm_wrapper":
        return Transformers(folder, config, from_hub)
    raise InputError(
        f"{folder / 'config.json'} has neither timm's `architecture` nor transformers' "
        "`model_type`: name the network as model, and give its file as weights."
    )


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence transformers: we load more than once, and report missing weights ourselves."""
    from transformers.utils import logging

    level, bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(level)
        if bars:
            logging.enable_progress_bar()
