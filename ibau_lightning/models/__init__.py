"""The built-in networks. Each takes a batch of images and returns logits."""

from ibau_lightning.models.cifar_resnet import CifarResNet
from ibau_lightning.models.resnet import PreActResNet18, SmallResNet
from ibau_lightning.models.vgg import SmallVGG
from ibau_lightning.models.wide_resnet import WideResNet

__all__ = ["CifarResNet", "PreActResNet18", "SmallResNet", "SmallVGG", "WideResNet"]
