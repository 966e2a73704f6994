import copy
import inspect
import subprocess
import sys

import pytest
import torch
import torch.nn.functional as F
from safetensors.torch import load, save

from benchmarks.plain import losses as plain
from dpcl_cli import DpclError
from dpcl_cli.config import Contrast
from dpcl_cli.nn import DPCLLoss
from tests.engine.builders import assert_identical, snapshot
from tests.engine.hardware.test_devices import OneDevice
from tests.method.test_reference_values import CLASSES, REFERENCE, assert_matches

K, D, STUFF = 5, 8, {0, 1}
EVERY_PIXEL = 200  # so that chance plays no part


def inputs(seed=0, batch=2):
    generator = torch.Generator().manual_seed(seed)
    z, logits = (torch.randn(batch, channels, 9, 12, generator=generator) for channels in (D, K))
    labels = torch.tensor([*range(K), 255])[torch.randint(K + 1, (batch, 9, 6), generator=generator)]
    return z.requires_grad_(), logits, labels.repeat_interleave(2, 2)


def mature(vectors=None, **options):
    """As after a long training."""
    vectors = torch.randn(K, D, generator=torch.Generator().manual_seed(9)) if vectors is None else vectors
    contrast = DPCLLoss(*vectors.shape, **{"pp_pixels": EVERY_PIXEL, "fast_steps": 0, "momentum": 0.9} | options)
    contrast.prototypes.copy_(vectors)
    contrast.prototype_batches.fill_(100)
    return contrast


@pytest.mark.parametrize(
    ("term", "name"),
    [("pp", "pixel_to_pixel_tau_0.1"), ("pc", "pixel_to_class_tau_0.1"), ("ic", "instance_to_class_margin_0.5")],
)
def test_the_reference_values(term, name):
    features = REFERENCE["features"].clone().requires_grad_()
    weights = {f"{each}_weight": int(each == term) for each in ("pp", "pc", "ic", "div")}
    contrast = mature(REFERENCE["prototypes"], **weights)
    # Each feature is an image of one pixel, and so an instance.
    loss = contrast(features[:, :, None, None], REFERENCE["logits"][:, :, None, None], CLASSES[:, None, None])
    loss.backward()
    assert_matches(loss, name)
    assert_matches(features.grad, f"{name}_grad")
    assert contrast.terms == {term: loss}


def test_the_reference_fusion_and_divergence():
    z, logits = (REFERENCE[name][:, :, None, None] for name in ("features", "logits"))
    contrast = mature(REFERENCE["prototypes"], momentum=1)
    with torch.autocast("cpu"):
        assert_matches(contrast.fuse(z, logits).flatten(1), "fused_probabilities")
        contrast(z, logits, CLASSES[:, None, None])
    assert_matches(contrast.terms["div"], "divergence")
    assert_identical(DPCLLoss(5, 16).fuse(z, logits), logits.softmax(1))


@pytest.mark.parametrize("size", [(9, 12), (36, 48), (31, 50), (5, 7)])
def test_it_equals_the_plain_loops_with_labels_at_any_size(size):
    z, logits, labels = inputs(size[0])
    labels = F.interpolate(labels[:, None].byte(), size, mode="nearest-exact")
    at_z = F.interpolate(labels, z.shape[2:], mode="nearest")[:, 0].long()
    contrast = mature(stuff=STUFF)
    terms, prototypes = plain.contrastive_losses(z, at_z, at_z, contrast.prototypes, STUFF, EVERY_PIXEL, 0.9)
    totals = contrast(z, F.interpolate(logits, size), labels[:, 0]), plain.total(terms)
    torch.testing.assert_close((totals[0], contrast.terms, contrast.prototypes), (totals[1], terms, prototypes))
    torch.testing.assert_close(*(torch.autograd.grad(total, z) for total in totals))
    assert not any(tensor.requires_grad for tensor in (*contrast.terms.values(), contrast.prototypes))


@pytest.mark.parametrize(
    ("dtype", "ignored"),
    [(torch.uint8, 255), (torch.int8, -1), (torch.int16, -100), (torch.uint16, 65535), (torch.int32, K)],
)
def test_any_integer_type_and_ignore_index_give_the_same(dtype, ignored):
    z, logits, labels = inputs()
    recoded = labels.masked_fill(labels == 255, ignored).to(dtype)
    torch.testing.assert_close(mature(ignore_index=ignored)(z, logits, recoded), mature()(z, logits, labels))


def test_the_ignore_index_may_be_a_class_and_255_may_be_one():
    z, logits, labels = inputs()
    without_0 = mature()(z, logits, labels.masked_fill(labels == 0, 255))
    torch.testing.assert_close(mature(ignore_index=0)(z, logits, labels.masked_fill(labels == 255, 0)), without_0)

    few, many = (DPCLLoss(count, D, -100, pp_weight=0) for count in (K + 1, 256))
    for _ in range(2):
        few(z, torch.zeros(2, K + 1, 1, 1), labels.clamp_max(K))
        many(z, torch.zeros(2, 256, 1, 1), labels)
    torch.testing.assert_close(many.terms, few.terms)


def test_given_instances_count_in_place_of_the_regions():
    z, logits, labels = inputs()
    as_stuff = mature(stuff=range(K))(z, logits, labels)
    torch.testing.assert_close(
        mature()(z, logits, labels, instances=torch.ones(2, 18, 24, dtype=torch.uint8)), as_stuff
    )
    assert (mature()(z, logits, labels) - as_stuff).abs() > 1e-3


@pytest.mark.parametrize("number", [6, 26001, -1])
@pytest.mark.parametrize("warmup_steps", [0, 9])
def test_an_instance_past_the_limit_is_refused_where_it_is_labelled(number, warmup_steps):
    z, logits, labels = inputs()
    instances = torch.ones_like(labels).index_fill(1, torch.tensor(3), number)
    with pytest.raises(DpclError, match="from 1 to 5"):
        mature(warmup_steps=warmup_steps)(z, logits, labels, instances=instances)
    clean = torch.ones_like(labels)
    padded = clean.masked_fill(labels == 255, number)
    torch.testing.assert_close(*(mature()(z, logits, labels, instances=each) for each in (padded, clean)))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_autocast_and_a_cast_module_leave_the_arithmetic_in_float32(dtype):
    z, logits, labels = inputs()
    z, logits, vectors = z.to(dtype), logits.to(dtype), torch.randn(K, D).to(dtype)
    mixed, exact = mature(vectors).to(dtype), mature(vectors)
    with torch.autocast("cpu", dtype):
        loss = mixed(z, logits, labels)
    torch.testing.assert_close(loss, exact(z.float(), logits.float(), labels))
    assert_identical(mixed.prototypes, exact.prototypes)


def test_an_overflow_does_not_reach_the_prototypes():
    (z, logits, labels), contrast = inputs(), mature()
    contrast(z.detach().index_fill(3, torch.tensor(0), torch.inf), logits, labels)
    assert_identical(dict(contrast.named_buffers()), dict(mature().named_buffers()))


def test_a_class_counts_against_prototypes_from_its_second_batch():
    (z, logits, labels), contrast = inputs(), DPCLLoss(K, D)
    contrast(z, logits, labels.masked_fill(labels == 2, 255))
    assert contrast.terms["pc"] == contrast.terms["ic"] == 0 < contrast.terms["pp"]
    assert contrast.prototype_batches.tolist() == [1, 1, 0, 1, 1]
    contrast(z, logits, labels)
    assert contrast.terms["pc"] > 0
    torch.testing.assert_close(contrast.prototypes[2], z.permute(0, 2, 3, 1)[labels == 2].mean(0))


def test_a_batch_with_no_labelled_pixel_teaches_nothing():
    (z, logits, labels), contrast = inputs(), mature()
    contrast(z, logits, torch.full_like(labels, 255)).backward()
    assert not z.grad.any()
    assert_identical(dict(contrast.named_buffers()), dict(mature().named_buffers()))


def test_warm_up_and_ramp_count_optimizer_steps():
    z, logits, labels = inputs()
    options = {"momentum": 1, "warmup_steps": 2, "ramp_steps": 1, "accumulate": 2}
    contrast, whole = mature(**options), mature(momentum=1)(z, logits, labels)
    losses = [contrast(z, logits, labels) for _ in range(8)]
    assert [float(loss.detach() / whole.detach()) for loss in losses] == pytest.approx([0, 0, 0, 0, 0.5, 0.5, 1, 1])
    assert not torch.autograd.grad(losses[0], z)[0].any()
    assert contrast.prototype_batches.tolist() == [104] * K
    torch.testing.assert_close(mature(**options)(z, logits, labels, step=2), whole / 2)


def test_accumulated_passes_move_the_prototypes_as_one_step_does():
    once, twice = mature(), mature(accumulate=2)
    for contrast in (once, twice, twice):
        contrast(*inputs())
    torch.testing.assert_close(twice.prototypes, once.prototypes)


def test_a_saved_loss_goes_on_as_the_original_does():
    original, restored = (DPCLLoss(K, D, warmup_steps=2, pp_pixels=EVERY_PIXEL) for _ in range(2))
    for seed in range(3):
        original(*inputs(seed))
    restored.load_state_dict(load(save(copy.deepcopy(original).state_dict())))
    assert restored(*inputs(3)).item() == pytest.approx(original(*inputs(3)).item())
    assert restored.terms["pc"] > 0
    assert_identical(snapshot(restored), snapshot(original))


@pytest.mark.parametrize(("training", "mode"), [(False, torch.enable_grad), (True, torch.no_grad)])
def test_validation_changes_no_state(training, mode):
    contrast = mature(pp_pixels=3).train(training)
    before = snapshot(contrast), torch.get_rng_state()
    with mode():
        assert contrast(*inputs()) == contrast(*inputs()) > 0
    assert_identical((snapshot(contrast), torch.get_rng_state()), before)


def test_a_compiled_step_is_compiled_once():
    graphs, compiled, eager = [], mature(), mature()

    @torch.compile(backend=lambda graph, _: graphs.append(graph) or graph)
    def step(z, logits, labels):
        return compiled(2 * z, logits, labels)

    for z, logits, labels in map(inputs, range(3)):
        torch.testing.assert_close(step(z, logits, labels), eager(2 * z, logits, labels))
    assert len(graphs) == 1


def test_with_instances_it_never_waits_for_the_device():
    z, logits, labels = (tensor.to("meta") for tensor in inputs())
    contrast = DPCLLoss(K, D).to("meta")
    with OneDevice():
        assert contrast(z, logits, labels, instances=labels).is_meta and contrast.fuse(z, logits).is_meta
    assert contrast(z, logits, inputs()[2]).is_meta  # nor with labels that are still on the CPU


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda z, logits, labels: (logits, z, labels), r"z must be a B×8×H×W tensor of floats.*\(2, 5, 9, 12\)"),
        (lambda z, logits, labels: (z, logits[:1], labels), "logits must be a 2×5×H×W"),
        (lambda z, logits, labels: (z[:0], logits[:0], labels[:0]), r"\(0, 8, 9, 12\)"),
        (lambda z, logits, labels: (z, logits, labels[:, None]), "labels must be a 2×H×W"),
        (lambda z, logits, labels: (z, logits, labels.float()), "of integers.*float32"),
        (lambda z, logits, labels: (z, logits, labels.numpy()), "the type ndarray"),
        (lambda z, logits, labels: (z, logits, labels.masked_fill(labels == 255, -100)), "255, but one is -100"),
        (lambda z, logits, labels: (z, logits, labels.clamp_max(K)), "from 0 to 4.*one is 5"),
        (lambda z, logits, labels: (z.to("meta"), logits, labels), r"Move the loss with .to\('meta'\)"),
    ],
)
@pytest.mark.parametrize("warmup_steps", [0, 9])
def test_bad_inputs_are_refused_from_the_first_call(change, message, warmup_steps):
    contrast = DPCLLoss(K, D, warmup_steps=warmup_steps)
    with pytest.raises(DpclError, match=message):
        contrast(*change(*inputs()))
    assert_identical(snapshot(contrast), snapshot(DPCLLoss(K, D)))


@pytest.mark.parametrize(
    "option", [{"num_classes": 1}, {"channels": 2.5}, {"ignore_index": None}, {"stuff": ["sky"]}, {"momentum": 2}]
)
def test_bad_options_are_refused_by_name(option):
    with pytest.raises(DpclError, match=f"^{next(iter(option))} cannot"):
        DPCLLoss(**{"num_classes": K, "channels": D} | option)


def test_its_options_are_the_settings_with_their_defaults():
    parameters = inspect.signature(DPCLLoss).parameters
    settings = Contrast(warmup_steps=0).model_dump(exclude={"head", "warmup_epochs"})
    assert {name: parameters[name].default for name in settings} == settings


def test_importing_it_loads_little_but_torch():
    code = "import sys, dpcl_cli.nn; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "torch" in loaded
    assert not {"typer", "timm", "cv2", "PIL", "torchvision", "dpcl_cli.data", "dpcl_cli.cli"} & set(loaded)
