from copy import deepcopy

import numpy as np
import pytest
import torch

from dpcl_cli import DpclError, open_run
from dpcl_cli.engine.hardware.compute import to_pixels, to_signed
from tests.data.miniatures import photo
from tests.engine.hardware.test_devices import OneDevice

PHOTOS = np.stack([photo(number, (45, 70)) for number in range(2)])
IMAGES = to_signed(torch.from_numpy(PHOTOS)).contiguous()


def test_it_projects_as_the_model_does(trained):
    run = open_run(trained.run)
    projector, model = run.projector(), run.model()
    projected = projector(IMAGES)
    assert np.abs(to_pixels(projected).astype(int) - [model.project(each) for each in PHOTOS]).max() <= 1
    with torch.autocast("cpu"):
        assert (projector(IMAGES) - projected).abs().mean() < 0.02
    for dtype in (torch.bfloat16, torch.float16, torch.float64):
        assert (deepcopy(projector).to(dtype)(IMAGES) - projected).abs().mean() < 0.02

    images = IMAGES.clone().requires_grad_()
    projector(images).sum().backward()
    assert images.grad.any() and not any(each.requires_grad for each in projector.parameters())
    on_meta, projector = IMAGES.to("meta"), projector.to("meta")
    with OneDevice():
        assert projector(on_meta).is_meta


def test_an_image_that_is_its_own_clean_original_keeps_its_style(trained):
    projector, images = open_run(trained.run).projector("v1", styles="v1"), IMAGES[:, :, :44, :68]
    unstyled = projector.network.decode(projector.network.encode(images))
    torch.testing.assert_close(projector(images, images), unstyled, atol=1e-4, rtol=0)
    assert (projector(images, images.flip(1)) - unstyled).abs().max() > 1e-3


def test_mistakes_are_refused(trained):
    with pytest.raises(DpclError, match="has no projector"):
        open_run("empty", create=True).projector()
    for images in (torch.from_numpy(PHOTOS), IMAGES[0], IMAGES.byte()):
        with pytest.raises(DpclError, match="B×3×H×W tensor of floats"):
            open_run(trained.run).projector()(images)
