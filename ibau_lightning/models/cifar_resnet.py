"""The CIFAR networks of He et al. (2016), under the keys that most published files have."""

from typing import Literal

from torch import Tensor, nn
from torch.nn import functional as F

from ibau_lightning.errors import InputError

_WIDTHS = (16, 32, 64)


class _BasicBlock(nn.Module):
    def __init__(self, in_channels: int, width: int) -> None:
        super().__init__()
        self.added = width - in_channels
        self.conv1 = nn.Conv2d(in_channels, width, 3, 2 if self.added else 1, 1, bias=False)
        self.bn1 = nn.BatchNorm2d(width)
        self.conv2 = nn.Conv2d(width, width, 3, padding=1, bias=False)
        self.bn2 = nn.BatchNorm2d(width)

    def forward(self, features: Tensor) -> Tensor:
        skipped = features
        if self.added:  # The paper's option A, which has no weights.
            margin = self.added // 2
            skipped = F.pad(features[:, :, ::2, ::2], [0, 0, 0, 0, margin, margin])
        hidden = F.relu(self.bn1(self.conv1(features)))
        return F.relu(self.bn2(self.conv2(hidden)) + skipped)


class CifarResNet(nn.Module):
    """The ResNets for CIFAR of He et al. (2016): ResNet-20, -32, -56 and so on.

    Args:
        depth: Number of layers. It must be 6n + 2, for n blocks in each of three stages.
        num_classes: Number of logits.
        in_channels: Channels of the images.
        head: The name of the last layer in the state dict. Published files use either.

    Raises:
        InputError: `depth` is not of that form.
    """

    def __init__(
        self,
        depth: int = 20,
        num_classes: int = 10,
        in_channels: int = 3,
        head: Literal["linear", "fc"] = "linear",
    ) -> None:
        super().__init__()
        if depth < 8 or depth % 6 != 2:
            raise InputError(f"depth={depth} is not allowed: give 6n + 2, such as 20, 32 or 56.")
        self.init_args = {"depth": depth, "head": head}
        self.init_args |= {"num_classes": num_classes, "in_channels": in_channels}
        channels = _WIDTHS[0]
        self.conv1 = nn.Conv2d(in_channels, channels, 3, padding=1, bias=False)
        self.bn1 = nn.BatchNorm2d(channels)
        self.stages = ["layer1", "layer2", "layer3"]
        for name, width in zip(self.stages, _WIDTHS, strict=True):
            blocks = [_BasicBlock(width if n else channels, width) for n in range(depth // 6)]
            self.add_module(name, nn.Sequential(*blocks))
            channels = width
        self.head_name = head
        self.add_module(head, nn.Linear(channels, num_classes))

    def forward(self, images: Tensor) -> Tensor:
        features = F.relu(self.bn1(self.conv1(images)))
        for name in self.stages:
            features = getattr(self, name)(features)
        return getattr(self, self.head_name)(features.mean((2, 3)))
