"""A real fit on networks as people write them."""

import copy
import warnings
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torchvision import models

from ibau_lightning import InputError
from ibau_lightning.minimax import AnchoredLoss, MultiStartSearch
from ibau_lightning.models import PreActResNet18, SmallResNet
from ibau_lightning.models.classifier import Classifier
from ibau_lightning.models.output_checks import check_outputs
from ibau_lightning.weights.loading import save_weights
from tests.helpers import TinyNet, loader, short_defence, trainer

pytestmark = pytest.mark.filterwarnings("ignore:The model's accuracy")


class Wrapped(TinyNet):
    def __init__(self, wrap):
        super().__init__(3)
        self.wrap = wrap

    def forward(self, images):
        return self.wrap(super().forward(images))


class FrozenAndUnused(TinyNet):
    def __init__(self):
        super().__init__(3)
        self.unused = nn.Linear(2, 2)
        self.features[0].requires_grad_(False)


def vit():
    network = models.VisionTransformer(32, 8, 2, 2, 16, 32, num_classes=3)
    nn.init.normal_(network.heads.head.weight)
    return network


def mobilenet():
    """With real BatchNorm statistics: under the initial ones, its signal dies out."""
    network = models.mobilenet_v3_small(num_classes=3)
    torch.optim.swa_utils.update_bn([torch.rand(64, 3, 32, 32)], network)
    return network


def compiled_in_place():
    network = TinyNet(3)
    network.features.compile(backend="aot_eager")
    return network


GREY, COLOUR = (1, 16, 16), (3, 32, 32)
NETWORKS = {
    "resnet18": (lambda: models.resnet18(num_classes=3), COLOUR),
    "googlenet": (lambda: models.googlenet(num_classes=3, init_weights=False), COLOUR),
    "densenet121": (lambda: models.densenet121(num_classes=3), COLOUR),
    "mobilenet_v3": (mobilenet, COLOUR),
    "preactresnet18": (lambda: PreActResNet18(3), (3, 8, 8)),
    "vit": (vit, COLOUR),
    "no_batch_norm": (
        lambda: nn.Sequential(nn.Flatten(), nn.Linear(256, 9), nn.ReLU(), nn.Linear(9, 3)),
        GREY,
    ),
    "linear": (lambda: nn.Sequential(nn.Flatten(), nn.Linear(256, 3)), GREY),
    "torchscript": (lambda: torch.jit.trace(TinyNet(3).eval(), torch.rand(2, *GREY)), GREY),
    "view": (lambda: TinyNet(3), GREY),
    "frozen_and_unused": (FrozenAndUnused, GREY),
    "compiled": (lambda: torch.compile(TinyNet(3)), GREY),
    "compiled_in_place": (compiled_in_place, GREY),
    "tuple": (lambda: Wrapped(lambda logits: (logits, logits.sum())), GREY),
    "object": (lambda: Wrapped(lambda logits: SimpleNamespace(logits=logits)), GREY),
    "dict": (lambda: Wrapped(lambda logits: {"logits": logits}), GREY),
    "non_square": (lambda: SmallResNet(3), (3, 13, 30)),
    "224": (lambda: nn.Sequential(nn.Conv2d(3, 3, 16, 16), SmallResNet(3)), (3, 224, 224)),
}


def fit(network, shape):
    search = MultiStartSearch(steps=1, windows=shape != COLOUR)
    search.blind_share = 1.0  # Only a δ that ascends has an indirect term, and these always do.
    module = short_defence(
        network,
        rounds=1,
        search=search,
        loss=AnchoredLoss(batch_size=4, perturbed=4),
        max_accuracy_drop=None,
        accuracy_budget=1.0,  # Or so few images would leave a step with a single δ.
    )
    runner = trainer()
    runner.fit(module, loader(torch.rand(12, *shape), torch.arange(12) % 3))
    assert module.outcome == "completed"
    return runner.callback_metrics


@pytest.mark.parametrize("name", NETWORKS)
def test_fit_changes_only_trainable_weights_and_has_an_indirect_term(name):
    make, shape = NETWORKS[name]
    network = make()
    before, layers = copy.deepcopy(network.state_dict()), repr(network)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*second derivative")
        logged = fit(network, shape)
    changed = {key for key, value in network.state_dict().items() if not value.equal(before[key])}
    assert changed and changed <= {key for key, p in network.named_parameters() if p.requires_grad}
    assert not any("unused" in key for key in changed)
    assert repr(network) == layers
    assert logged["indirect_norm"] > 0


def test_a_network_without_a_second_derivative_is_cleaned_with_a_warning():
    with pytest.warns(UserWarning, match="no second derivative"):
        fit(Wrapped(lambda z: z + torch.ops.aten.hardsigmoid(z)), GREY)


@pytest.mark.parametrize(
    ("wrap", "message"),
    [
        (lambda z: z.softmax(1), "probabilities"),
        (lambda z: z[:1], "one row of logits"),
        (lambda z: {"y": z}, "no logits"),
    ],
)
def test_output_that_is_not_logits_is_named(wrap, message):
    with pytest.raises(InputError, match=message):
        fit(Wrapped(wrap), GREY)


def test_a_compiled_networks_weights_are_saved_under_its_own_keys(tmp_path):
    save_weights(torch.compile(TinyNet()), tmp_path / "cleaned.pt")
    assert torch.load(tmp_path / "cleaned.pt").keys() == TinyNet().state_dict().keys()


@pytest.mark.parametrize(
    "wrap",
    [
        lambda z: (z.softmax(1), z),
        lambda z: [z.sigmoid(), z.argmax(1), z],
        lambda z: (z, (z / 2).softmax(1)),
    ],
)
def test_logits_are_taken_rather_than_the_probabilities_beside_them(wrap):
    network, pixels = Wrapped(wrap).eval(), torch.rand(16, *GREY)
    assert Classifier(network)(pixels).equal(TinyNet.forward(network, pixels))
    check_outputs(Classifier(network), pixels, torch.arange(16) % 3)


@pytest.mark.filterwarnings("ignore:`torch.jit")
def test_a_frozen_or_exported_program_is_refused():
    network, example = TinyNet(3).eval(), (torch.rand(2, *GREY),)
    with pytest.raises(InputError, match="frozen"):
        fit(torch.jit.freeze(torch.jit.trace(network, example)), GREY)
    with pytest.raises(InputError, match=r"torch\.export"):
        fit(torch.export.export(network, example).module(), GREY)
