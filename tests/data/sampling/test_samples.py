from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from PIL import Image
from torchvision.transforms import functional as torchvision_colors

from benchmarks.plain import training as plain
from benchmarks.scenes import street_scene
from dpcl_cli.config import Geometric, Photometric, Seg
from dpcl_cli.data.prepared.dataset import open_dataset
from dpcl_cli.data.sampling import augment as colors
from dpcl_cli.data.sampling.class_uniform import ClassUniformSampler
from dpcl_cli.data.sampling.crops import Crop
from dpcl_cli.data.sampling.samples import SegmenterSamples
from dpcl_cli.models.segmenter import Segmenter
from dpcl_cli.stages.prepare import prepare
from tests.data.miniatures import write_folder

NO_JITTER = {"brightness": 0, "contrast": 0, "saturation": 0, "hue": 0}


@pytest.mark.parametrize(
    ("name", "amount"), [("brightness", 1.2), ("contrast", 0.8), ("saturation", 1.2), ("hue", 0.1), ("hue", -0.1)]
)
def test_colour_jitter_equals_torchvisions(name, amount):
    image = np.random.default_rng(0).random((20, 30, 3), np.float32)
    expected = getattr(torchvision_colors, f"adjust_{name}")(torch.from_numpy(image).permute(2, 0, 1), amount)
    ours = getattr(colors, f"adjust_{name}")(image.copy(), amount).clip(0, 1)
    np.testing.assert_allclose(ours, expected.permute(1, 2, 0), atol=1e-4)


def test_half_of_the_images_get_noise_of_the_stated_variance_in_every_channel():
    grey, settings = np.full((64, 64, 3), 128, np.uint8), Photometric(**NO_JITTER)
    variances = np.array(
        [(colors.augment(grey, settings, np.random.default_rng(seed)) / 255).var((0, 1)) for seed in range(200)]
    )
    noisy = variances[variances[:, 0] > 1e-9]
    assert 80 < len(noisy) < 120
    assert noisy.mean(0) == pytest.approx([0.005] * 3, rel=0.02)


@pytest.mark.parametrize("scale", [0.5, 0.75, 1, 1.25, 2])
@pytest.mark.parametrize("flip", [False, True])
def test_cropping_first_equals_resizing_first(scale, flip):
    image, label = street_scene(0, (128, 256))
    crop = Crop.draw(label.shape, Geometric(size=112, min_scale=scale, max_scale=scale), np.random.default_rng(1))
    crop = Crop(scale, crop.top, crop.left, (112, 112), flip)
    expected = plain.scale_and_crop(Image.fromarray(image), Image.fromarray(label), scale, crop.top, crop.left, 112)
    expected_image, expected_label = (np.array(picture)[:, :: -1 if flip else 1] for picture in expected)
    assert np.abs(crop.of_image(image).astype(int) - expected_image).mean() < 1.5
    assert (crop.of_label(label) == expected_label).mean() > 0.99


@pytest.mark.parametrize("seed", range(30))
def test_a_crop_contains_its_point(seed):
    rng = np.random.default_rng(seed)
    y, x = rng.integers([60, 200])
    label = np.zeros((60, 200), np.uint8)
    label[max(y - 2, 0) : y + 3, max(x - 2, 0) : x + 3] = 1
    assert (Crop.draw(label.shape, Geometric(size=48), rng, (y, x)).of_label(label) == 1).any()


def test_half_of_an_epoch_is_even_over_the_classes_and_the_rest_are_distinct_frames():
    centroids = [np.array([[0, 1, 1]] + [[1, 2, 2]] * (frame < 10) + [[5, 3, 3]] * (frame == 7)) for frame in range(60)]
    sampler = ClassUniformSampler(centroids, 0.5, seed=0)
    first, second = ([sampler(number) for number in range(start, start + 60)] for start in (0, 60))
    assert Counter(point for _, point in first) == {None: 30, (1, 1): 10, (2, 2): 10, (3, 3): 10}
    assert {frame for frame, point in first if point == (3, 3)} == {7}
    assert len({frame for frame, point in first if point is None}) == 30
    assert first != second


@pytest.mark.parametrize(("side", "feature_side"), [(48, 6), (50, 13)])
def test_a_sample_depends_on_its_seed_and_number_alone(run, tmp_path, side, feature_side):
    prepare(run, "folder", write_folder(tmp_path / "town"))
    dataset, settings = open_dataset(run, "town"), Seg(crop=Geometric(size=side))
    pixels = Segmenter.feature_pixels(SimpleNamespace(feature_side=lambda _: feature_side), side)
    forwards, backwards, reseeded = (SegmenterSamples(dataset, settings, seed, pixels) for seed in (0, 0, 1))
    samples = [forwards(number) for number in range(10)]
    np.testing.assert_equal([backwards(number) for number in reversed(range(10))][::-1], samples)
    assert not np.array_equal(reseeded(0)["clean"], samples[0]["clean"])
    nearest = torch.nn.functional.interpolate(torch.from_numpy(samples[0]["label"])[None, None], feature_side)
    np.testing.assert_array_equal(samples[0]["feature_label"], nearest[0, 0])


@pytest.mark.parametrize(("turns", "flip", "ways"), [(True, True, 8), (False, True, 2), (True, False, 1)])
def test_tiles_are_turned_unless_sides_matter_and_a_square_is_that_part_of_its_view(turns, flip, ways):
    label = np.arange(12 * 20, dtype=np.uint8).reshape(12, 20)
    image, settings, found = np.dstack([label] * 3), Geometric(min_scale=0.5, max_scale=0.5, scale=2, flip=flip), set()
    symmetries = [np.rot90(each, quarters) for quarters in range(4) for each in (label, label[:, ::-1])]
    for seed in range(100):
        view = Crop.draw(label.shape, settings, np.random.default_rng(seed), None, lambda *size: size, turns)
        whole = view.of_label(label)
        found |= {place for place, each in enumerate(symmetries) if np.array_equal(each, whole)}
        assert whole.shape == view.shape and np.array_equal(view.of_image(image)[..., 0], whole)
        assert np.array_equal(view.square(1, 3, 6).of_label(label), whole[1:7, 3:9])
    assert found == set(range(ways))
