"""The paper's attacks by name, with its targets."""

from collections.abc import Callable, Sequence

from ibau_lightning.attacks.attack import Attack
from ibau_lightning.attacks.fixed import BadNets, Blend, SemanticReplacement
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
from ibau_lightning.errors import InputError

_ONE_TARGET: dict[str, tuple[Callable[[], Trigger], int]] = {
    "badnets": (BadNets, 8),
    "blend": (Blend, 1),
    "l0_inv": (L0Invisible, 0),
    "l2_inv": (L2Invisible, 0),
    "smooth": (Smooth, 6),
    "trojan_sq": (TrojanSquare, 2),
    "trojan_wm": (TrojanWatermark, 2),
    "semantic": (SemanticReplacement, 0),
    "wanet": (WaNet, 0),
    "iab": (InputAware, 0),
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
NAMES = (*_ONE_TARGET, "hidden_trigger", "all_to_all", "multi_trigger")

AttackChoice = Attack | list[Attack] | str | None


def as_attacks(attack: AttackChoice, target: int | None = None) -> Sequence[Attack]:
    """`target` replaces the paper's, for a name that has one target."""
    if isinstance(attack, str) and attack not in NAMES:
        raise InputError(f"attack={attack!r} is unknown: give one of {', '.join(NAMES)}.")
    if isinstance(attack, str) and attack in _ONE_TARGET:
        make, usual_target = _ONE_TARGET[attack]
        return [Attack(make(), usual_target if target is None else target)]
    if attack == "hidden_trigger":
        return [HiddenTrigger() if target is None else HiddenTrigger(target=target)]
    if target is not None:
        raise InputError(
            f"target={target} applies only to a named attack with one target: omit it."
        )
    if attack == "all_to_all":
        return [Attack(BadNets(), "next")]
    if attack == "multi_trigger":
        return [Attack(_ONE_TARGET[name][0](), aim) for name, aim in _SEVEN_TARGETS.items()]
    attacks = [] if attack is None else list(attack) if isinstance(attack, Sequence) else [attack]
    if not all(isinstance(each, Attack) for each in attacks):
        raise InputError("attack is not an Attack: give a name, or Attack(trigger, target).")
    return attacks  # type: ignore[return-value]
