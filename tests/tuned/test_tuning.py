import copy

import pytest
import torch
from torch import nn

from ibau_lightning.minimax.hypergradient import joined_gradient
from ibau_lightning.models import PreActResNet18, SmallResNet, SmallVGG, kernels, tuning
from ibau_lightning.models.cifar_resnet import CifarResNet
from ibau_lightning.models.classifier import Classifier
from ibau_lightning.tuned.kernels import frozen
from tests.helpers import OperatorCount, TinyNet, same


def used(network):
    """With BatchNorm statistics that are not the identity."""
    for _ in range(20):
        network(torch.rand(4, 3, 16, 16))
    return network.eval()


def changed_layers(tuned):
    forwards = (vars(layer).get("forward") for layer in tuned.network.modules())
    return [getattr(forward, "func", forward).__name__ for forward in forwards if forward]


def gradients(classifier, network, pixels):
    loss = classifier(pixels.requires_grad_()).logsumexp(1).sum()
    return torch.cat(
        [g.flatten() for g in torch.autograd.grad(loss, [pixels, *network.parameters()])]
    )


@pytest.mark.parametrize(
    "make", [lambda: SmallVGG(image_size=16), SmallResNet, lambda: TinyNet(10, 3)]
)
@pytest.mark.parametrize(
    ("bfloat16", "logit_error", "cosine"), [(False, 1e-4, 0.9999), (True, 0.05, 0.98)]
)
def test_the_tuned_path_agrees_with_the_plain_one(make, bfloat16, logit_error, cosine, monkeypatch):
    monkeypatch.setattr(tuning, "has_bfloat16", lambda device: bfloat16)
    network = used(make())
    before, layers = copy.deepcopy(network.state_dict()), repr(network)
    plain, pixels = Classifier(network), torch.rand(16, 3, 16, 16)
    tuned = tuning.tune(plain, pixels)
    assert (tuned.channels_last, tuned.bfloat16) == (True, bfloat16)
    assert "folded_conv" in changed_layers(tuned)
    assert (tuned(pixels) - plain(pixels)).norm() < logit_error * plain(pixels).norm()
    assert (
        torch.cosine_similarity(*(gradients(c, network, pixels) for c in (tuned, plain)), 0)
        > cosine
    )
    assert repr(network) == layers and same(network.state_dict(), before)


def test_freezing_changes_no_value_and_leaves_nothing_stale():
    network, pixels = used(TinyNet(10, 3)), torch.rand(4, 3, 16, 16)
    tuned = tuning.tune(Classifier(network), pixels)
    for _ in range(2):
        with kernels.frozen(network):
            logits = [tuned(pixels), tuned(pixels)]
        assert not logits[0].requires_grad and tuned(pixels).requires_grad
        assert all(torch.equal(each, tuned(pixels)) for each in logits)
        network.features[0].weight.data.mul_(2)


def test_the_fast_elu_has_the_right_value_and_two_derivatives():
    inputs = torch.randn(30, dtype=torch.float64, requires_grad=True)
    torch.testing.assert_close(kernels.elu(inputs), nn.functional.elu(inputs))
    assert torch.autograd.gradcheck(kernels.elu, inputs)
    assert torch.autograd.gradgradcheck(kernels.elu, inputs)


def test_the_fast_dropout_drops_its_share_and_keeps_the_mean():
    dropped = kernels.dropout(torch.ones(9, 7, 41, 41).to(memory_format=torch.channels_last), 0.3)
    assert (dropped == 0).float().mean() == pytest.approx(0.3, abs=0.01)
    assert dropped.mean() == pytest.approx(1, abs=0.01)


class Untraceable(TinyNet):
    def forward(self, images):
        features = self.features(images).view(len(images), -1)
        return self.classifier(features) if images.sum() >= 0 else None


class NeedsPrecision(nn.Module):
    def __init__(self):
        super().__init__()
        self.linear = nn.Linear(256, 10)

    def forward(self, images):
        return self.linear(images.flatten(1) + 1000) - self.linear(images.flatten(1) * 0 + 1000)


def test_how_forward_is_written_does_not_change_the_path():
    pixels = torch.rand(4, 3, 16, 16)
    usual, odd = (tuning.tune(Classifier(k(10, 3).eval()), pixels) for k in (TinyNet, Untraceable))
    assert odd.channels_last and odd.bfloat16 == usual.bfloat16
    assert changed_layers(odd) == changed_layers(usual)
    assert changed_layers(odd).count("folded_conv") == changed_layers(odd).count("elu") == 2


class ReadsTwice(TinyNet):
    def forward(self, images):
        first = self.features[0](images)
        # Too faint for the comparison of logits to notice.
        return self.classifier(self.features[1:](first).flatten(1)) + 1e-6 * first.mean()


def test_a_convolution_that_is_read_twice_is_not_folded_but_the_others_are():
    tuned = tuning.tune(Classifier(used(ReadsTwice(10, 3))), torch.rand(4, 3, 16, 16))
    assert changed_layers(tuned).count("folded_conv") == 1


def test_the_path_is_logged_with_its_reasons_at_debug_level(monkeypatch, caplog):
    monkeypatch.setattr(tuning, "has_bfloat16", lambda device: True)
    with caplog.at_level("DEBUG", "ibau_lightning"):
        for options in ({}, {"exact": True}, {"exact": True, "quiet": True}):
            tuning.tune(Classifier(NeedsPrecision()), torch.rand(4, 1, 16, 16), **options)
    assert [(record.levelname, record.message) for record in caplog.records] == [
        ("DEBUG", "NeedsPrecision runs with channels-last; no bfloat16: the logits would change."),
        ("DEBUG", "NeedsPrecision runs with channels-last."),
    ]


class Uneven(nn.Module):
    """Folded layers that differ in bias, eps, groups and freezing, the first without a graph."""

    def __init__(self):
        super().__init__()
        self.stem = nn.Sequential(nn.Conv2d(3, 4, 3), nn.BatchNorm2d(4))
        self.body = nn.Sequential(
            *(nn.Conv2d(3, 4, 3, bias=False), nn.BatchNorm2d(4, eps=0.1)),
            *(nn.Conv2d(4, 4, 3).requires_grad_(False), nn.BatchNorm2d(4)),
            *(nn.Conv2d(4, 6, 3, groups=2), nn.BatchNorm2d(6), nn.Conv2d(6, 4, 1)),
            *(nn.BatchNorm2d(4), nn.Conv2d(4, 4, 3), nn.BatchNorm2d(4)),
        )

    def forward(self, images):
        with torch.no_grad():
            fixed = self.stem(images).mean((2, 3))
        return fixed * self.body(images).mean((2, 3))


@pytest.mark.parametrize("largest_joined", [100, 10**6])
def test_layers_that_are_folded_together_keep_their_gradients(largest_joined, monkeypatch):
    monkeypatch.setattr("ibau_lightning.tuned.folding._LARGEST_JOINED", largest_joined)
    network, pixels = used(Uneven()).double(), torch.rand(4, 3, 16, 16).double()
    for weight in network.parameters():
        weight.data.add_(0.1 * torch.randn_like(weight))
    plain, trainable = Classifier(network), [w for w in network.parameters() if w.requires_grad]
    tuned = tuning.tune(plain, pixels)
    assert changed_layers(tuned).count("folded_conv") == 6
    torch.testing.assert_close(
        *(joined_gradient(each(pixels).square().sum(), trainable) for each in (tuned, plain))
    )


def test_a_tuned_pass_launches_about_as_many_operators_as_a_plain_one():
    plain, pixels = Classifier(CifarResNet().eval()), torch.rand(2, 3, 8, 8)
    tuned, counts = tuning.tune(plain, pixels, exact=True), []
    assert changed_layers(tuned).count("folded_conv") == 19
    for classifier in (tuned, plain):
        with OperatorCount() as operators:
            joined_gradient(classifier(pixels).sum(), [*plain.network.parameters()])
        counts.append(operators.count)
    assert counts[0] < 1.15 * counts[1]


@pytest.mark.parametrize(
    ("side", "stride", "padding"), [(5, 1, 2), (3, 2, 1), (5, 2, 0), (3, 2, 0)]
)
def test_the_depthwise_kernel_has_the_right_value_and_two_derivatives(side, stride, padding):
    layer = nn.Conv2d(2, 2, side, stride, padding, groups=2).double()
    inputs = torch.randn(2, 2, 6, 7, dtype=torch.float64, requires_grad=True)
    assert kernels.has_slow_gradients(layer)
    torch.testing.assert_close(kernels.conv(inputs, layer), layer(inputs))
    for check in (torch.autograd.gradcheck, torch.autograd.gradgradcheck):
        assert check(lambda x, *_: kernels.conv(x, layer), (inputs, layer.weight, layer.bias))


def test_a_network_that_bfloat16_would_change_stays_in_float32(monkeypatch):
    monkeypatch.setattr(tuning, "has_bfloat16", lambda device: True)
    assert not tuning.tune(Classifier(NeedsPrecision()), torch.rand(4, 1, 16, 16)).bfloat16


def test_a_hooked_layer_keeps_its_place_and_the_others_are_still_rewritten():
    network, seen, pixels = used(TinyNet(10, 3)), [], torch.rand(4, 3, 16, 16)
    network.features[0].register_forward_hook(lambda layer, inputs, output: seen.append(output))
    tuned = tuning.tune(Classifier(network), pixels, exact=True)
    tuned(pixels), network(pixels)
    torch.testing.assert_close(seen[-1], seen[-2])
    assert changed_layers(tuned).count("folded_conv") == 1


def test_training_on_the_tuned_path_updates_the_networks_own_statistics():
    network, pixels = SmallVGG(image_size=16, dropout=False), torch.rand(16, 3, 16, 16)
    reference = copy.deepcopy(network)
    tuned = tuning.tune_for_training(Classifier(network), pixels)
    assert tuned.network is not network
    assert (tuned(pixels) - reference(pixels)).abs().max() < 0.1
    torch.testing.assert_close(network.state_dict(), reference.state_dict(), atol=1e-2, rtol=0)


def test_the_built_in_networks_have_the_published_keys():
    convolutions = [key for key, value in SmallVGG().state_dict().items() if value.ndim == 4]
    assert convolutions == [f"features.{index}.weight" for index in (0, 3, 8, 11, 16, 19)]
    layers = {key.rpartition(".")[0] for key in PreActResNet18().state_dict()}
    parts = ("bn1", "conv1", "bn2", "conv2")
    blocks = {f"layer{s}.{b}.{part}" for s in (1, 2, 3, 4) for b in (0, 1) for part in parts}
    assert layers == {"conv1", "linear", *blocks, *(f"layer{s}.0.shortcut.0" for s in (2, 3, 4))}


@pytest.mark.parametrize(("side", "lowered"), [(1, False), (4, True)])
def test_a_strided_convolution_on_one_pixel_keeps_full_precision(side, lowered, monkeypatch):
    monkeypatch.setattr("ibau_lightning.tuned.tuning.has_bfloat16", lambda device: True)
    network = nn.Sequential(nn.Conv2d(3, 8, 3, 2, 1), nn.AdaptiveAvgPool2d(1), nn.Flatten())
    assert tuning.tune(Classifier(network), torch.rand(4, 3, side, side)).bfloat16 == lowered


def test_a_search_keeps_two_sets_of_weights_apart():
    network = nn.Sequential(nn.Conv2d(1, 2, 4), nn.BatchNorm2d(2), nn.Flatten()).eval()
    pixels = torch.rand(4, 1, 4, 4)
    own = tuning.tune(Classifier(network), pixels, exact=True)
    other = own.with_weights({name: 2 * each.detach() for name, each in network.named_parameters()})
    expected = [own(pixels), other(pixels)]
    with frozen(network):
        torch.testing.assert_close([own(pixels), other(pixels)], expected)
