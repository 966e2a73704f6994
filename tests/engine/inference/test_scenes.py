"""Scenes in windows, against the same scenes taken whole."""

import cv2
import numpy as np
import pytest
import torch
import torch.nn.functional as F

from dpcl_cli.config import Ssdp, Tta
from dpcl_cli.data.files.scenes import Scene
from dpcl_cli.engine.hardware.compute import Compute
from dpcl_cli.engine.inference.ensemble import Ensemble, Member
from dpcl_cli.engine.inference.held_style import held_to
from dpcl_cli.engine.inference.predictor import Predictor
from dpcl_cli.engine.inference.scenes import pieces, predict_rows
from tests.engine.builders import SSDP, predictor, segmenter


@pytest.fixture(scope="module")
def network():
    return segmenter()


def in_windows_of_32(network, **settings):
    return Ensemble([Member(predictor(network, scale=1, max_pixels=4096, original_share=1, **settings))])


def assembled(ensemble, pixels):
    result = torch.full((3, *pixels.shape[:2]), torch.nan)
    for rows, columns, piece, _ in pieces(ensemble, Scene.of_pixels(pixels), Tta()):
        assert result[:, rows, columns].isnan().all()
        result[:, rows, columns] = torch.cat(list(piece.planes()), 1)[0, :3]
    return result


def answer_with(monkeypatch, logits):
    """The network's three classes come from this function of a window, and its others never occur."""
    monkeypatch.setattr(
        Predictor, "probabilities", lambda _, image, __: F.pad(logits(image).softmax(1), (0, 0, 0, 0, 0, 16))
    )


@pytest.mark.parametrize("size", [(1, 5000), (33, 140), (200, 31), *np.random.default_rng(0).integers(65, 150, (8, 2))])
def test_a_network_without_context_gives_the_same_in_windows(network, monkeypatch, size):
    answer_with(monkeypatch, lambda image: 3 * image)
    pixels = np.random.default_rng(0).integers(0, 256, (*size, 3), np.uint8)
    expected = (3 * (torch.from_numpy(pixels).permute(2, 0, 1) / 127.5 - 1)).softmax(0)
    torch.testing.assert_close(assembled(in_windows_of_32(network), pixels), expected, atol=1e-3, rtol=0)


def test_windows_that_disagree_fade_into_each_other(network, monkeypatch):
    generator = torch.Generator().manual_seed(0)
    answer_with(
        monkeypatch, lambda image: (20 * torch.randn(len(image), 3, 1, 1, generator=generator)).expand_as(image)
    )
    result = assembled(in_windows_of_32(network), np.zeros((130, 150, 3), np.uint8))
    assert result.min() < 0.01 and result.max() > 0.99
    assert max(result.diff(dim=axis).abs().max() for axis in (1, 2)) < 1 / 8  # they overlap by 8 pixels or more


def test_windows_without_data_are_not_predicted(network, monkeypatch):
    seen, valid = [], np.zeros((128, 128), bool)
    valid[:20, :20] = True
    answer_with(monkeypatch, lambda image: seen.append(len(image)) or image)
    scene = Scene(valid.shape, lambda top, bottom: (np.zeros((bottom - top, 128, 3), np.uint8), valid[top:bottom]))
    classes, confidence = map(np.vstack, zip(*predict_rows(in_windows_of_32(network), scene, Tta()), strict=True))
    assert np.array_equal(classes != 255, valid) and np.allclose(confidence, valid / 3, atol=1e-3)
    assert sum(seen) == 1


@pytest.mark.parametrize("ssdp", [SSDP, Ssdp(arch="lite", width=4, blocks=1)], ids=["paper", "lite"])
def test_a_window_is_projected_in_the_style_of_its_scene(network, ssdp):
    noise = cv2.GaussianBlur(np.random.default_rng(0).integers(0, 256, (256, 256, 3), np.uint8), (0, 0), 1)
    pixels = np.hstack([noise[:, :128] // 3, noise[:, 128:]])  # dark on the left
    projection = predictor(network, ssdp=ssdp).projection
    whole, held = projection(pixels)[..., 32:96, 32:96], held_to(Scene.of_pixels(pixels), 1, projection)
    with_own, with_held = (each(pixels[:128, :128].copy())[..., 32:96, 32:96] for each in (projection, held))
    assert (with_held - whole).abs().max() < 1e-3 and (with_own - whole).abs().mean() > 0.05


def test_every_tensor_stays_on_the_models_device(network):
    model = predictor(network, Compute(torch.device("meta")), scale=0.5, max_pixels=4096, fuse=False)
    scene = Scene.of_pixels(np.zeros((64, 300, 3), np.uint8))
    piece = next(pieces(Ensemble([Member(model)]), scene, Tta()))
    assert piece.probabilities.argmax().is_meta
