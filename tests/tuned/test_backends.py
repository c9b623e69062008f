"""The switches only act on a GPU, but they can be read anywhere."""

from contextlib import suppress

import pytest
import torch
from torch import nn

from ibau_lightning.minimax import GradientAscent
from ibau_lightning.models.backends import full_float32
from ibau_lightning.models.classifier import evaluating
from ibau_lightning.scoring import score
from tests.helpers import TinyNet, loader, short_defence, trainer

OLDER = ["cudnn.allow_tf32", "cuda.matmul.allow_tf32"]
OPERATORS = ["cuda.matmul", "cudnn.conv", "cudnn.rnn", "mkldnn.matmul", "mkldnn.conv"]
NEWER = [f"{operator}.fp32_precision" for operator in OPERATORS]
NEWER = NEWER if hasattr(torch.backends, "fp32_precision") else []
needs_newer = pytest.mark.skipif(not NEWER, reason="needs torch 2.9")


def place(path):
    *parents, name = path.split(".")
    owner = torch.backends
    for parent in parents:
        owner = getattr(owner, parent)
    return owner, name


def switches():
    """Torch refuses to read an older switch that contradicts the newer ones."""
    values = dict.fromkeys([*OLDER, *NEWER, "matmul"], "refused")
    for path in OLDER + NEWER:
        with suppress(RuntimeError):
            values[path] = getattr(*place(path))
    with suppress(RuntimeError):
        values["matmul"] = torch.get_float32_matmul_precision()
    return values


EXACT = dict.fromkeys(OLDER, False) | dict.fromkeys(NEWER, "ieee") | {"matmul": "highest"}


@pytest.fixture(autouse=True)
def _switches_are_put_back():
    before = switches()
    yield
    torch.set_float32_matmul_precision(before["matmul"])
    torch.backends.cudnn.allow_tf32 = before["cudnn.allow_tf32"]
    for path in ["fp32_precision", *NEWER] if NEWER else ():
        setattr(*place(path), before.get(path, "none"))


@pytest.mark.parametrize(
    "chosen",
    [
        {},
        {"matmul": "high"},
        {"matmul": "medium", "cudnn.allow_tf32": False},
        {"cuda.matmul.allow_tf32": True},
        pytest.param({"fp32_precision": "tf32"}, marks=needs_newer),
        pytest.param({"cuda.matmul.fp32_precision": "tf32"}, marks=needs_newer),
        pytest.param({"cudnn.conv.fp32_precision": "ieee"}, marks=needs_newer),
    ],
    ids=str,
)
def test_tf32_is_off_inside_and_the_users_choice_returns(chosen):
    for path, value in chosen.items():
        if path == "matmul":
            torch.set_float32_matmul_precision(value)
        else:
            setattr(*place(path), value)
    before = switches()
    with pytest.raises(KeyboardInterrupt), full_float32():
        with full_float32():
            assert switches() == EXACT
        assert switches() == EXACT != before
        raise KeyboardInterrupt
    assert switches() == before


@needs_newer
def test_a_switch_that_followed_the_general_one_still_does():
    with full_float32():
        pass
    torch.backends.fp32_precision = "tf32"
    assert torch.backends.cuda.matmul.fp32_precision == "tf32"


def test_every_pass_of_a_defence_and_of_scoring_is_exact_in_both_directions():
    torch.set_float32_matmul_precision("high")
    network, seen, before = TinyNet(), [], switches()

    def note(layer, inputs, output):
        seen.append(("forward", switches() == EXACT))
        if output.requires_grad:
            output.register_hook(lambda _: seen.append(("backward", switches() == EXACT)))

    network.classifier.register_forward_hook(note)
    batch = torch.rand(20, 1, 16, 16), torch.arange(20) % 10
    module = short_defence(network, rounds=1, search=GradientAscent(steps=1, batch_size=4))
    trainer().fit(module, loader(*batch))
    score(network, [batch], [], 10, torch.device("cpu"))
    assert set(seen) == {("forward", True), ("backward", True)} and switches() == before


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.rows, self.head = nn.GRU(4, 3, batch_first=True), nn.Linear(3, 2)

    def forward(self, images):
        return self.head(self.rows(images)[0][:, -1])


class CudnnSeen(torch.overrides.TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.enabled = {}

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.enabled[func.__name__] = torch.backends.cudnn.enabled
        return func(*args, **kwargs or {})


def test_only_recurrent_layers_go_without_cudnn_even_if_they_fail():
    network = Recurrent()
    with evaluating(network), evaluating(network), CudnnSeen() as seen:
        network(torch.rand(2, 5, 4))
        with pytest.raises(RuntimeError, match="input_size"):
            network(torch.rand(2, 5, 7))
        assert torch.backends.cudnn.enabled
    assert not seen.enabled["gru"] and seen.enabled["linear"]
    assert not (network.rows._forward_hooks or network.rows._forward_pre_hooks)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_a_scripted_recurrent_network_goes_without_cudnn():
    with evaluating(torch.jit.script(Recurrent())):
        assert not torch.backends.cudnn.enabled
    assert torch.backends.cudnn.enabled


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_a_recurrent_layer_has_two_derivatives_on_cuda():
    network, images = Recurrent().cuda().double(), torch.rand(2, 5, 4).cuda().double()
    with evaluating(network):
        assert torch.autograd.gradgradcheck(network, images.requires_grad_())
