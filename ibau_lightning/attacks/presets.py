"""The attacks by name, with their papers' targets."""

from collections.abc import Callable, Sequence

from ibau_lightning.attacks.adaptive_blend import AdaptiveBlend
from ibau_lightning.attacks.attack import Attack
from ibau_lightning.attacks.bpp import Bpp
from ibau_lightning.attacks.fixed import BadNets, Blend, ColourPatch, SemanticReplacement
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
from ibau_lightning.attacks.wanet import WaNet
from ibau_lightning.errors import InputError

_ONE_TARGET: dict[str, Callable[..., Attack]] = {
    "badnets": lambda target=8: Attack(BadNets(), target),
    "blend": lambda target=1: Attack(Blend(), target),
    "l0_inv": lambda target=0: Attack(L0Invisible(), target),
    "l2_inv": lambda target=0: Attack(L2Invisible(), target),
    "smooth": lambda target=6: Attack(Smooth(), target),
    "trojan_sq": lambda target=2: Attack(TrojanSquare(), target),
    "trojan_wm": lambda target=2: Attack(TrojanWatermark(), target),
    "semantic": lambda target=0: Attack(SemanticReplacement(), target),
    "wanet": lambda target=0: Attack(WaNet(), target),
    "iab": lambda target=0: Attack(InputAware(), target),
    "hidden_trigger": HiddenTrigger,
    "sig": lambda target=0: Attack(Sig(), target, clean_label=True),
    "label_consistent": lambda target=0: Attack(LabelConsistent(), target, clean_label=True),
    "ftrojan": lambda target=0: Attack(FTrojan(), target),
    "bpp": lambda target=0: Attack(Bpp(), target),
    "adaptive_blend": lambda target=0: Attack(AdaptiveBlend(), target, covers=1),
    "source_specific": SourceSpecific,
}
_SEVEN_TARGETS = {
    "trojan_wm": 9,
    "trojan_sq": 2,
    "badnets": 0,
    "smooth": 1,
    "blend": 3,
    "l0_inv": 4,
    "l2_inv": 5,
}
_WEAK_SHARE = 0.01
NAMES = (*_ONE_TARGET, "all_to_all", "multi_trigger", "many_weak")

AttackChoice = Attack | list[Attack] | str | None


def as_attacks(attack: AttackChoice, target: int | None = None) -> Sequence[Attack]:
    """The attacks that `attack` names. `target` replaces the target of a name that has only one."""
    if isinstance(attack, str) and attack not in NAMES:
        raise InputError(f"attack={attack!r} is unknown: give one of {', '.join(NAMES)}.")
    if isinstance(attack, str) and attack in _ONE_TARGET:
        make = _ONE_TARGET[attack]
        return [make() if target is None else make(target=target)]
    if target is not None:
        raise InputError(
            f"target={target} applies only to a named attack with one target: omit it."
        )
    if attack == "all_to_all":
        return [Attack(BadNets(), "next")]
    if attack == "multi_trigger":
        return [_ONE_TARGET[name](target=aim) for name, aim in _SEVEN_TARGETS.items()]
    if attack == "many_weak":
        return _many_weak()
    attacks = [] if attack is None else list(attack) if isinstance(attack, Sequence) else [attack]
    if not all(isinstance(each, Attack) for each in attacks):
        raise InputError("attack is not an Attack: give a name, or Attack(trigger, target).")
    return attacks  # type: ignore[return-value]


def _many_weak() -> list[Attack]:
    """Eight fixed triggers. None is optimised, so they are the same on every machine."""
    ring = [[255] * 5, *[[255, 0, 0, 0, 255]] * 3, [255] * 5]
    triggers = [
        Blend(alpha=0.2, seed=3),
        Blend(alpha=0.12, seed=4),
        Sig(amplitude=24 / 255, cycles=4),
        Sticker([[255], [255], [0]], opacity=0.06),
        ColourPatch(fraction=1 / 8),
        Sticker(ring, position=(2, 2), opacity=0.6),
        FTrojan(magnitude=60 / 255),
        Bpp(levels=3),
    ]
    # Each attack has a copy of the training set, and the share is of all the copies.
    ratio = _WEAK_SHARE * len(triggers)
    return [Attack(trigger, target, ratio=ratio) for target, trigger in enumerate(triggers)]
