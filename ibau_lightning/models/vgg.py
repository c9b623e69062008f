"""The paper's target network."""

from torch import Tensor, nn

from ibau_lightning.errors import InputError

# The width and the dropout rate of each block.
BLOCKS = ((32, 0.3), (64, 0.4), (128, 0.4))


class SmallVGG(nn.Module):
    """The VGG-style network of the I-BAU paper: three blocks of two convolutions.

    Its state dict has the same keys as the backdoored models that the authors released.

    Args:
        num_classes: Number of logits.
        in_channels: Channels of the images.
        image_size: Side of the square images, at least 8.
        dropout: Use the paper's dropout in training. Short training runs do better without it.

    Raises:
        InputError: `image_size` is under 8.

    Example:
        >>> SmallVGG(num_classes=43)(torch.rand(2, 3, 32, 32)).shape
        torch.Size([2, 43])
    """

    def __init__(
        self,
        num_classes: int = 10,
        in_channels: int = 3,
        image_size: int = 32,
        dropout: bool = True,
    ) -> None:
        super().__init__()
        if image_size < 8:
            raise InputError(
                f"image_size={image_size} cannot be halved three times: use 8 or more."
            )
        self.init_args = {"num_classes": num_classes, "in_channels": in_channels}
        self.init_args |= {"image_size": image_size, "dropout": dropout}
        layers: list[nn.Module] = []
        for width, rate in BLOCKS:
            for channels in (in_channels, width):
                layers += [
                    nn.Conv2d(channels, width, 3, padding=1),
                    nn.BatchNorm2d(width),
                    nn.ELU(),
                ]
            layers += [nn.MaxPool2d(2), nn.Dropout(rate if dropout else 0.0)]
            in_channels = width
        self.features = nn.Sequential(*layers)
        self.classifier = nn.Linear(in_channels * (image_size // 8) ** 2, num_classes)

    def forward(self, images: Tensor) -> Tensor:
        return self.classifier(self.features(images).flatten(1))
