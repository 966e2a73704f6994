import pytest
import torch
from torch import nn

from benchmarks.plain import losses as plain
from dpcl_cli import DpclError
from dpcl_cli.nn import adapt
from tests.engine.builders import assert_identical, snapshot
from tests.nn.test_loss import D, K, mature

IMAGES = torch.randn(2, 3, 24, 24, generator=torch.Generator().manual_seed(0))


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.body = nn.Sequential(nn.Conv2d(3, D, 2, stride=2), nn.BatchNorm2d(D))
        self.classifier = nn.Conv2d(D, K, 1)

    def forward(self, images):
        z = self.body(images)
        return z, self.classifier(z)


def plain_gradient(network, image, prototypes, mode):
    image = image[None].clone().requires_grad_()
    z, logits = (output[0].flatten(1).T for output in network(image))
    probabilities = logits.softmax(1)
    if prototypes is not None:
        probabilities = (probabilities + (-(z[:, None] - prototypes).norm(dim=2)).softmax(1)) / 2
    classes = probabilities.argmax(1)
    kept = classes.bincount()[classes] > (5 if mode == "c" else 10)
    losses = {
        "c": plain.pixel_to_pixel(z[kept], classes[kept], 1),
        "e": -(probabilities * probabilities.log2()).sum(1).mean(),
    }
    return torch.autograd.grad(sum(losses[name] for name in mode.split("+")), image)[0]


@pytest.mark.parametrize(("mode", "step_size"), [("c", 15), ("e", 1), ("c+e", 1)])
@pytest.mark.parametrize("contrast", [None, mature()], ids=["logits", "fused"])
def test_each_image_takes_the_papers_step(mode, step_size, contrast):
    network, prototypes = Network().eval(), contrast and contrast.prototypes
    steps = step_size * torch.cat([plain_gradient(network, image, prototypes, mode) for image in IMAGES])
    assert steps.abs().max() > 1e-4
    torch.testing.assert_close(IMAGES - adapt(network, IMAGES, contrast, mode=mode), steps, atol=1e-6, rtol=1e-3)


def test_it_changes_nothing_and_works_where_gradients_are_off():
    network, contrast = Network(), mature()
    network.classifier.eval()
    before = snapshot(network), snapshot(contrast), torch.get_rng_state()
    with torch.inference_mode():
        adapted = adapt(network, IMAGES.clone(), contrast)
    assert_identical((snapshot(network), snapshot(contrast), torch.get_rng_state()), before)
    assert network.body[1].training and not network.classifier.training
    assert all(parameter.grad is None for parameter in network.parameters())
    assert_identical(adapted, adapt(network.eval().forward, IMAGES, contrast))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_under_autocast_the_step_has_its_size_and_direction(dtype):
    exact = adapt(Network(), IMAGES, mature(), grey_levels=3) - IMAGES
    with torch.autocast("cpu", dtype):
        mixed = adapt(Network(), IMAGES, mature(), grey_levels=3) - IMAGES
    assert (127.5 * mixed.square().mean((1, 2, 3)).sqrt()).tolist() == pytest.approx([3, 3], rel=1e-3)
    assert torch.cosine_similarity(mixed.flatten(), exact.flatten(), 0) > 0.95


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"mode": "tent"}, "mode cannot be"),
        ({"step_size": -1}, "step_size cannot be"),
        ({"step_size": 1, "grey_levels": 1}, "Give one"),
        ({"images": IMAGES.byte()}, "of floats"),
        ({"network": Network().body}, r"must return \(z, logits\)"),
        ({"network": torch.no_grad()(Network().forward)}, "no gradient"),
    ],
)
def test_mistakes_are_refused(arguments, message):
    with pytest.raises(DpclError, match=message):
        adapt(**{"network": Network(), "images": IMAGES} | arguments)
