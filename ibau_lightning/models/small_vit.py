"""A vision transformer for 32×32 images, under the keys of smmk47/CIFAR10-Classification."""

from collections import OrderedDict

import torch
from torch import Tensor, nn

_PATCH, _PATCHES = 4, 64
_WIDTH, _HIDDEN = 128, 256
_HEADS, _DEPTH = 8, 6


class SmallViT(nn.Module):
    """Six post-norm layers with a class token, and no BatchNorm."""

    def __init__(self, num_classes: int = 10) -> None:
        super().__init__()
        self.cls_token = nn.Parameter(torch.zeros(1, 1, _WIDTH))
        self.pos_embed = nn.Parameter(0.02 * torch.randn(1, 1 + _PATCHES, _WIDTH))
        self.patch_embed = nn.Sequential(
            OrderedDict(proj=nn.Conv2d(3, _WIDTH, _PATCH, stride=_PATCH), flat=nn.Flatten(2))
        )
        self.transformer = nn.TransformerEncoder(
            nn.TransformerEncoderLayer(_WIDTH, _HEADS, _HIDDEN, batch_first=True),
            _DEPTH,
            enable_nested_tensor=False,
        )
        self.mlp_head = nn.Sequential(nn.LayerNorm(_WIDTH), nn.Linear(_WIDTH, num_classes))

    def forward(self, images: Tensor) -> Tensor:
        patches = self.patch_embed(images).transpose(1, 2)
        summary = self.cls_token.expand(images.size(0), -1, -1)
        encoded = self.transformer(torch.cat([summary, patches], 1) + self.pos_embed)
        return self.mlp_head(encoded[:, 0])
