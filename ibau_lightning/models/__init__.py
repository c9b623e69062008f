"""Networks, how they are run, and their weights."""

from ibau_lightning.models.resnet import PreActResNet18, SmallResNet
from ibau_lightning.models.vgg import SmallVGG

__all__ = ["PreActResNet18", "SmallResNet", "SmallVGG"]
