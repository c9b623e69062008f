"""Triggers, and the attacks that plant them."""

from ibau_lightning.attacks.attack import Attack
from ibau_lightning.attacks.fixed import BadNets, Blend, PatternTrigger, SemanticReplacement
from ibau_lightning.attacks.hidden import HiddenTrigger
from ibau_lightning.attacks.input_aware import InputAware
from ibau_lightning.attacks.optimised import (
    L0Invisible,
    L2Invisible,
    Smooth,
    TrojanSquare,
    TrojanWatermark,
)
from ibau_lightning.attacks.trigger import Trigger
from ibau_lightning.attacks.wanet import WaNet

__all__ = [
    "Attack",
    "BadNets",
    "Blend",
    "HiddenTrigger",
    "InputAware",
    "L0Invisible",
    "L2Invisible",
    "PatternTrigger",
    "SemanticReplacement",
    "Smooth",
    "Trigger",
    "TrojanSquare",
    "TrojanWatermark",
    "WaNet",
]
