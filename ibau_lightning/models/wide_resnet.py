"""Wide residual networks (Zagoruyko and Komodakis, 2016), under their usual keys."""

from collections import OrderedDict

from torch import Tensor, nn
from torch.nn import functional as F

from ibau_lightning.errors import InputError, require_positive
from ibau_lightning.models.resnet import PreActBlock

_STEM_WIDTH = 16


class _WideBlock(PreActBlock):
    """Differs only in the key of its shortcut."""

    def __init__(self, in_channels: int, width: int, stride: int) -> None:
        super().__init__(in_channels, width, stride)
        self.convShortcut = None if self.shortcut is None else self.shortcut[0]
        del self.shortcut

    def _projection(self) -> nn.Module | None:
        return self.convShortcut


def _stage(in_channels: int, width: int, stride: int, blocks: int) -> nn.Module:
    rest = (_WideBlock(width, width, 1) for _ in range(blocks - 1))
    layer = nn.Sequential(_WideBlock(in_channels, width, stride), *rest)
    return nn.Sequential(OrderedDict(layer=layer))


class WideResNet(nn.Module):
    """A wide residual network (Zagoruyko and Komodakis, 2016), such as WRN-16-1.

    Args:
        depth: Number of layers. It must be 6n + 4, for n blocks in each of three stages.
        widening: Multiplies the width of every stage.
        num_classes: Number of logits.
        in_channels: Channels of the images.

    Raises:
        InputError: `depth` is not of that form, or `widening` is not positive.
    """

    def __init__(
        self, depth: int = 16, widening: int = 1, num_classes: int = 10, in_channels: int = 3
    ) -> None:
        super().__init__()
        require_positive(widening=widening)
        if depth < 10 or depth % 6 != 4:
            raise InputError(f"depth={depth} is not allowed: give 6n + 4, such as 16, 28 or 40.")
        self.init_args = {"depth": depth, "widening": widening}
        self.init_args |= {"num_classes": num_classes, "in_channels": in_channels}
        width, blocks = _STEM_WIDTH * widening, (depth - 4) // 6
        self.conv1 = nn.Conv2d(in_channels, _STEM_WIDTH, 3, padding=1, bias=False)
        self.block1 = _stage(_STEM_WIDTH, width, 1, blocks)
        self.block2 = _stage(width, 2 * width, 2, blocks)
        self.block3 = _stage(2 * width, 4 * width, 2, blocks)
        self.bn1 = nn.BatchNorm2d(4 * width)
        self.fc = nn.Linear(4 * width, num_classes)

    def forward(self, images: Tensor) -> Tensor:
        features = self.block3(self.block2(self.block1(self.conv1(images))))
        return self.fc(F.relu(self.bn1(features)).mean((2, 3)))
