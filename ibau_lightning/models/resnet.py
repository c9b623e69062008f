"""Pre-activation residual networks (He et al., 2016)."""

from collections.abc import Sequence

from torch import Tensor, nn
from torch.nn import functional as F


class PreActBlock(nn.Module):
    def __init__(self, in_channels: int, width: int, stride: int) -> None:
        super().__init__()
        self.bn1 = nn.BatchNorm2d(in_channels)
        self.conv1 = nn.Conv2d(in_channels, width, 3, stride, padding=1, bias=False)
        self.bn2 = nn.BatchNorm2d(width)
        self.conv2 = nn.Conv2d(width, width, 3, padding=1, bias=False)
        self.shortcut = None
        if stride != 1 or in_channels != width:
            self.shortcut = nn.Sequential(nn.Conv2d(in_channels, width, 1, stride, bias=False))

    def forward(self, features: Tensor) -> Tensor:
        activated = F.relu(self.bn1(features))
        projection = self._projection()
        skipped = features if projection is None else projection(activated)
        return self.conv2(F.relu(self.bn2(self.conv1(activated)))) + skipped

    def _projection(self) -> nn.Module | None:
        return self.shortcut


class _PreActResNet(nn.Module):
    def __init__(
        self, widths: Sequence[int], depth: int, num_classes: int, in_channels: int
    ) -> None:
        super().__init__()
        self.init_args = {"num_classes": num_classes, "in_channels": in_channels}
        self.conv1 = nn.Conv2d(in_channels, widths[0], 3, padding=1, bias=False)
        self.stages = [f"layer{index + 1}" for index in range(len(widths))]
        channels = widths[0]
        for name, width in zip(self.stages, widths, strict=True):
            blocks = [PreActBlock(channels, width, stride=1 if name == "layer1" else 2)]
            blocks += [PreActBlock(width, width, stride=1) for _ in range(depth - 1)]
            self.add_module(name, nn.Sequential(*blocks))
            channels = width
        self.linear = nn.Linear(channels, num_classes)

    def forward(self, images: Tensor) -> Tensor:
        features = self.conv1(images)
        for name in self.stages:
            features = getattr(self, name)(features)
        return self.linear(features.mean((2, 3)))


class PreActResNet18(_PreActResNet):
    """The pre-activation ResNet-18 of BackdoorBench, whose weight files it loads.

    It has no BatchNorm after the first convolution or before the pooling.

    Args:
        num_classes: Number of logits.
        in_channels: Channels of the images.
    """

    def __init__(self, num_classes: int = 10, in_channels: int = 3) -> None:
        super().__init__((64, 128, 256, 512), 2, num_classes, in_channels)


class SmallResNet(_PreActResNet):
    """A small pre-activation ResNet that trains in minutes on a CPU.

    It has four stages of one block each, with 16 to 128 channels.

    Args:
        num_classes: Number of logits.
        in_channels: Channels of the images.
    """

    def __init__(self, num_classes: int = 10, in_channels: int = 3) -> None:
        super().__init__((16, 32, 64, 128), 1, num_classes, in_channels)
