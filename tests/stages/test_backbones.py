"""A small member of each family of backbones, through training, prediction and export."""


import numpy as np
import pytest
import timm
import torch
from timm.models._hub import save_for_hf

import dpcl_cli

NARROW = {"embed_dim": 8, "num_heads": 1}
ONE_EACH = [1, 1, 1, 1]
FAMILIES = {
    "vit_small_patch14_dinov2": {"depth": 3, **NARROW},
    "naflexvit_base_patch16_gap": {"depth": 3, **NARROW},
    "swin_tiny_patch4_window7_224": {"depths": [2, 1], "embed_dim": 8, "num_heads": [1, 1]},
    "hiera_tiny_224": {"stages": ONE_EACH, **NARROW},
    "sam2_hiera_tiny": {"stages": ONE_EACH, "global_att_blocks": [], **NARROW},
    "maxvit_pico_rw_256": {"depths": ONE_EACH, "embed_dim": [32] * 4},
    "fastvit_t8": {"layers": ONE_EACH, "embed_dims": [8, 16, 32, 64]},
}


def model_folder(folder, architecture):
    """As the hub holds a model."""
    torch.manual_seed(1)
    options = FAMILIES[architecture]
    save_for_hf(timm.create_model(architecture, **options), folder, model_args=options, safe_serialization=True)
    return f"timm:local-dir:{folder}"


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_trains_and_takes_any_size(prepared, tmp_path, family):
    backbone = model_folder(tmp_path / "model", family)
    changes = ["seg.ssdp=none", "seg.crop.size=64", "seg.adapter_rank=2", "runtime.precision=fp32"]
    options = [word for change in changes for word in ("--set", change)]
    prepared("train-seg", "--backbone", backbone, "--weights", "imagenet", "--steps", 2, *options)
    (tmp_path / "model/config.json").unlink()  # the version must not need it
    model = dpcl_cli.open_run(prepared.run).model()
    for size in [(1, 1), (67, 131)]:
        assert model.segment(np.zeros((*size, 3), np.uint8)).shape == size
    assert len(prepared("export")["checks"]) == 2
