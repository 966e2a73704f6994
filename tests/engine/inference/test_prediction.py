import numpy as np
import pytest
import torch

from benchmarks.scenes import street_scene
from dpcl_cli.config import Geometric, Ssdp, Tta
from dpcl_cli.engine.hardware import cpu_winograd
from dpcl_cli.engine.hardware.compute import Compute
from dpcl_cli.engine.inference.probabilities import CoarseMap, Probabilities
from dpcl_cli.engine.inference.windows import windows
from dpcl_cli.method.style import Style, nearest_centres, restyle, style_of
from tests.engine.builders import SEG, assert_identical, classify, predictor, segmenter, snapshot

MODES = ["c", "e", "c+e", "tent"]
SCENE = street_scene(0, (64, 96))[0]


@pytest.fixture(scope="module")
def model():
    return predictor()


def classes(model, pixels, *variants):
    return [each[0] for each in classify(model, model.project([pixels]), pixels.shape[:2], variants or [Tta()])]


@pytest.mark.parametrize("mode", MODES)
def test_adaptation_changes_the_prediction_and_no_weight_or_buffer(model, mode):
    networks = (model.segmenter, model.network, model._unfolded, model.projection.projector)
    before = [snapshot(network) for network in networks]
    plain, adapted, again = classes(model, SCENE, Tta(), Tta(mode=mode, steps=2), Tta())
    assert (adapted != plain).any()
    assert_identical(again, plain)
    assert_identical([snapshot(network) for network in networks], before)


@pytest.mark.parametrize("mode", MODES)
def test_comparing_step_counts_gives_what_each_gives_alone(model, mode):
    variants = [Tta(mode=mode, steps=steps, pixels=20) for steps in (1, 2)]
    assert_identical(classes(model, SCENE, *variants), [classes(model, SCENE, tta)[0] for tta in variants])


def test_a_step_in_grey_levels_has_that_size_for_any_image(model):
    for size in ((48, 64), (128, 160)):
        image = model.project([street_scene(1, size)[0]])
        adapted, _ = next(model._adapt_image(image, Tta(mode="c+e", grey_levels=1.5)))
        assert ((adapted - image) * 127.5).square().mean().sqrt() == pytest.approx(1.5, rel=1e-3)


@pytest.mark.parametrize("mode", ["none", *MODES])
@pytest.mark.parametrize(
    "pixels", [np.full((40, 40, 3), 77, np.uint8), SCENE[:33, :47], SCENE[:1, :1]], ids=["flat", "odd", "dot"]
)
def test_awkward_images_give_finite_results(model, mode, pixels):
    image = model.project([pixels])
    assert image.shape[2:] == pixels.shape[:2]
    if mode != "none":
        image, network = next((model._adapt_norms if mode == "tent" else model._adapt_image)(image, Tta(mode=mode)))
    assert model.probabilities(image, model.network if mode == "none" else network).isfinite().all()


def test_restyling_gives_the_wanted_statistics_and_centres_are_chosen_apart():
    features = torch.randn(1, 2, 9, 9) * 3 + 5
    centres = Style(torch.tensor([[0.0, 0], [4, 6]]), torch.tensor([[8.0, 10], [1, 1]]))
    restyled = restyle(features, style_of(features), nearest_centres(style_of(features), centres))
    torch.testing.assert_close(restyled.mean((2, 3))[0], centres.mean[1])
    torch.testing.assert_close(restyled.var((2, 3))[0], centres.variance[0])


@pytest.mark.parametrize("size", [(130, 95), (97, 200)])
def test_projecting_in_strips_equals_projecting_whole(size):
    pixels, settings = street_scene(0, size)[0], Ssdp(width=4, blocks=2)
    whole, in_strips = (predictor(ssdp=settings, max_pixels=limit).project([pixels]) for limit in (10**6, 4096))
    torch.testing.assert_close(in_strips, whole, atol=1e-4, rtol=0)


@pytest.mark.parametrize("seed", range(20))
def test_windows_cover_the_image_and_fit_their_side(seed):
    height, width, side = np.random.default_rng(seed).integers([1, 1, 16], [400, 400, 150])
    covered = np.zeros((height, width), bool)
    for window in windows(height, width, side):
        covered[window] = True
        assert 0 < min(covered[window].shape) <= max(covered[window].shape) <= side
    assert covered.all()


def test_windows_put_each_part_in_its_place():
    def pointwise(image):
        logits = image[:, :, ::8, ::8].repeat(1, 7, 1, 1)[:, :19] * 5
        return logits, logits, None

    image = torch.randn(1, 3, 150, 203)
    blended = predictor(max_pixels=8000, fuse=False).probabilities(image, pointwise)
    torch.testing.assert_close(blended, pointwise(image)[1].softmax(1))


@pytest.mark.parametrize("size", [(33, 47), (70, 130)])
def test_a_transformer_takes_any_size_in_windows(size):
    model = predictor(segmenter(SEG.model_copy(update={"backbone": "timm:test_vit", "crop": Geometric(size=50)})))
    plain, adapted = classes(model, street_scene(0, size)[0], Tta(), Tta(mode="c+e", grey_levels=8))
    assert plain.shape == size
    assert (plain != adapted).any()


def test_averaging_with_the_mirror_image_is_symmetric_and_sums_to_one(model):
    averaging, image = predictor(flip=True), model.project([SCENE])
    straight, mirrored = (averaging.probabilities(x, averaging.network) for x in (image, image.flip(3)))
    torch.testing.assert_close(straight, mirrored.flip(3))
    torch.testing.assert_close(straight.sum(1), torch.ones(1, 8, 12))


@pytest.mark.parametrize("count", [2, 19, 255])
@pytest.mark.parametrize(
    ("size", "align_corners"), [((131, 97), False), ((131, 97), True), ((9, 12), False), ((1, 5), False)]
)
def test_the_upsampled_argmax_is_torchs(count, size, align_corners):
    torch.manual_seed(count)
    probabilities = torch.randn(2, count, 9, 12).softmax(1)
    upsampled = torch.nn.functional.interpolate(probabilities, size, mode="bilinear", align_corners=align_corners)
    chosen = upsampled.gather(
        1, Probabilities([CoarseMap(probabilities, align_corners)], size).argmax()[:, None].long()
    )
    torch.testing.assert_close(chosen, upsampled.amax(1, keepdim=True), rtol=1e-4, atol=0)
    assert not Probabilities([CoarseMap(torch.ones(1, count, 2, 2), align_corners)], size).argmax().any()


@pytest.mark.parametrize("settings", [{}, {"flip": True, "original_share": 0.3}, {"max_pixels": 4096}])
def test_frames_in_a_batch_get_what_each_gets_alone(settings):
    model, frames = (
        predictor(ssdp=Ssdp(arch="lite", width=4), **settings),
        [street_scene(seed, (64, 96))[0] for seed in range(3)],
    )
    together, *alone = (model.probabilities(model.project(some), model.network) for some in (frames, *zip(frames)))
    torch.testing.assert_close(together, torch.cat(alone), atol=1e-3, rtol=0)
    assert not torch.allclose(alone[0], alone[1], atol=1e-2)


def test_a_tiny_step_survives_rounding_to_bfloat16_on_average():
    image = predictor(compute=Compute(torch.device("cpu"), torch.bfloat16)).project([street_scene(0, (128, 256))[0]])
    kept = (image + 1e-4).bfloat16().float() - image.bfloat16().float()
    assert kept.mean().item() == pytest.approx(1e-4, rel=0.5)


@pytest.mark.parametrize("mode", ["e", "tent"])
def test_a_wide_decoder_adapts_as_with_torchs_own_convolutions(mode, monkeypatch):
    model, moved = predictor(segmenter(SEG.model_copy(update={"decoder_width": 64}))), []
    image = model.project([SCENE])
    for tiles in (1, 10**9):
        monkeypatch.setattr(cpu_winograd, "MIN_TILES", tiles)
        moved.append(model.probabilities(*next(model.adapt(image, Tta(mode=mode, grey_levels=1)))))
    assert (moved[0] - moved[1]).abs().mean() < 1e-3
