import itertools
import math

import pytest
import torch
import torch.nn.functional as F

from dpcl_cli.config import Predict
from dpcl_cli.engine.inference.edges import follow_edges
from dpcl_cli.engine.inference.predictor import working_size


@pytest.mark.parametrize(("rows", "columns"), [(1, 1), (3, 7), (6, 2)])
def test_each_pixel_takes_in_its_neighbours_by_their_likeness(rows, columns):
    torch.manual_seed(rows)
    colours, expected = 0.1 * torch.randn(3, rows, columns), torch.randn(4, rows, columns).softmax(0)
    result = follow_edges(expected[None], colours.repeat_interleave(4, 1).repeat_interleave(4, 2)[None], False)
    for down, right in [(1, 0), (0, 1), (2, 0), (0, 2), (4, 0), (0, 4)]:
        before, expected = expected, expected.clone()
        for y, x, sign in itertools.product(range(rows), range(columns), (1, -1)):
            v, u = y + sign * down, x + sign * right
            if 0 <= v < rows and 0 <= u < columns:
                difference = math.dist(colours[:, y, x], colours[:, v, u]) / math.sqrt(3)
                expected[:, y, x] += math.exp(-difference / 0.135) * before[:, v, u]
    torch.testing.assert_close(result[0], expected / expected.sum(0))


def test_mirroring_an_image_of_any_width_mirrors_the_result():
    torch.manual_seed(0)
    image, probabilities = 0.2 * torch.randn(1, 3, 18, 37), torch.randn(1, 4, 2, 3).softmax(1)
    mirrored = follow_edges(probabilities.flip(3), image.flip(3), False)
    torch.testing.assert_close(mirrored.flip(3), follow_edges(probabilities, image, False))


def test_a_coarse_outline_moves_to_the_edge_in_the_image():
    truth = (torch.arange(112) >= 64).float().expand(1, 1, 28, 112)
    coarse = (torch.arange(8) >= 5).float().expand(1, 1, 2, 8)  # the patches put it at 70
    probabilities = torch.cat([1 - coarse, coarse], 1)
    guided = follow_edges(probabilities, (2 * truth - 1).expand(1, 3, 28, 112), False)
    plain, edged = (F.interpolate(each, (7, 28), mode="bilinear").argmax(1) for each in (probabilities, guided))
    assert edged.equal(truth[:, 0, ::4, ::4].long()) and not plain.equal(edged)


@pytest.mark.parametrize(
    ("size", "expected"), [((500, 1000), (100, 200)), ((1000, 500), (200, 100)), ((30, 240), (48, 400))]
)
def test_with_an_aspect_ratio_every_shape_gets_the_same_area(size, expected):
    assert working_size(size, Predict(height=100, aspect_ratio=2)) == expected
