"""Image classifiers of transformers, small enough to build in a moment."""

from torch import nn

_ONE_STAGE = {"depths": [1], "hidden_sizes": [8]}
_VIT = {"image_size": 16, "patch_size": 8, "hidden_size": 8, "intermediate_size": 8}
_VIT |= {"num_attention_heads": 2, "num_hidden_layers": 1}
_SIZES = {
    "ViT": _VIT,
    "DeiT": _VIT,
    "Swin": {"image_size": 16, "embed_dim": 4, "depths": [1, 1], "num_heads": [1, 1]}
    | {"window_size": 2},
    "ResNet": {**_ONE_STAGE, "embedding_size": 8},
    "Segformer": {**_ONE_STAGE, "num_encoder_blocks": 1, "sr_ratios": [2], "patch_sizes": [3]}
    | {"strides": [2], "num_attention_heads": [1], "mlp_ratios": [1]},
}


def tiny_transformer(family, **settings):
    import transformers

    labels = {} if "id2label" in settings else {"num_labels": 3}
    config = getattr(transformers, f"{family}Config")(**_SIZES[family], **labels, **settings)
    network = getattr(transformers, f"{family}ForImageClassification")(config)
    for parameter in network.parameters():
        nn.init.normal_(parameter)
    return network
