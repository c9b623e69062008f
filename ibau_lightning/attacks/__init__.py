"""Triggers, and the attacks that plant them."""

from ibau_lightning.attacks.adaptive_blend import AdaptiveBlend
from ibau_lightning.attacks.attack import Attack
from ibau_lightning.attacks.bpp import Bpp
from ibau_lightning.attacks.composite import Composite
from ibau_lightning.attacks.fixed import (
    BadNets,
    Blend,
    ColourPatch,
    ImportedTrigger,
    PatternTrigger,
    SemanticReplacement,
)
from ibau_lightning.attacks.ftrojan import FTrojan
from ibau_lightning.attacks.hidden import HiddenTrigger
from ibau_lightning.attacks.input_aware import InputAware
from ibau_lightning.attacks.label_consistent import LabelConsistent
from ibau_lightning.attacks.optimised import (
    L0Invisible,
    L2Invisible,
    Smooth,
    TrojanSquare,
    TrojanWatermark,
)
from ibau_lightning.attacks.sig import Sig
from ibau_lightning.attacks.source_specific import SourceSpecific
from ibau_lightning.attacks.sticker import Sticker
from ibau_lightning.attacks.transformation import Transformation
from ibau_lightning.attacks.trigger import Trigger
from ibau_lightning.attacks.wanet import WaNet

__all__ = [
    "AdaptiveBlend",
    "Attack",
    "BadNets",
    "Blend",
    "Bpp",
    "ColourPatch",
    "Composite",
    "FTrojan",
    "HiddenTrigger",
    "ImportedTrigger",
    "InputAware",
    "L0Invisible",
    "L2Invisible",
    "LabelConsistent",
    "PatternTrigger",
    "SemanticReplacement",
    "Sig",
    "Smooth",
    "SourceSpecific",
    "Sticker",
    "Transformation",
    "Trigger",
    "TrojanSquare",
    "TrojanWatermark",
    "WaNet",
]
