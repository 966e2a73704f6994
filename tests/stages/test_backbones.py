"""A small member of each family of backbones, through training, prediction and export."""

import json
import signal

import numpy as np
import pytest
import timm
import torch
from safetensors.torch import load_file, save_file
from timm.models._hub import save_for_hf

import dpcl_cli
from dpcl_cli.config import Geometric, Seg
from dpcl_cli.engine.weights import timm_networks
from dpcl_cli.engine.weights.networks import build_trunk
from dpcl_cli.errors import DpclError
from dpcl_cli.models import timm_blueprints
from dpcl_cli.models.timm_trunk import Blueprint
from dpcl_cli.runs.run import Run
from dpcl_cli.runs.versions import Version
from dpcl_cli.stages.versions.loading import load_segmenter
from tests.conftest import TINY, Dpcl
from tests.faults.test_faults import after_step

NARROW = {"embed_dim": 8, "num_heads": 1}
ONE_EACH = [1, 1, 1, 1]
TWO_STAGES = {"stages": [1, 1], "q_pool": 1, "out_indices": 2}
FAMILIES = {
    "vit_small_patch14_dinov2": {"depth": 3, "init_values": 1, **NARROW},
    "naflexvit_base_patch16_gap": {"depth": 3, **NARROW},
    "swin_tiny_patch4_window7_224": {"depths": [2, 1], "embed_dim": 8, "num_heads": [1, 1]},
    "hiera_tiny_224": {**TWO_STAGES, "mask_unit_attn": [True, False], "mask_unit_size": [2, 2], **NARROW},
    "sam2_hiera_tiny": {**TWO_STAGES, "window_spec": [8, 4], "global_att_blocks": [], **NARROW},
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
    # Tracing for any size takes up to a minute, so one hierarchy with padded windows stands for all in that.
    fixed = () if family == "sam2_hiera_tiny" else ("--size", "70x100")
    assert len(prepared("export", *fixed)["checks"]) == (1 if fixed else 2)


def trunk_of(name, crop, record=None):
    return build_trunk(Seg(backbone=name, crop=Geometric(size=crop)), True, record).eval()


@pytest.mark.parametrize(
    "architecture",
    [
        "vit_small_patch14_dinov2",
        "vit_small_patch14_reg4_dinov2",
        "vit_large_patch14_clip_224",
        "vit_so400m_patch14_siglip_224",
    ],
)
def test_a_transformers_last_map_is_timms_normed_one(tmp_path, architecture):
    options, image = {"depth": 2, "img_size": 56, "init_values": 1, **NARROW}, torch.randn(1, 3, 56, 56)
    reference = timm.create_model(architecture, **options).eval()
    save_for_hf(reference, tmp_path, model_args=options, safe_serialization=True)
    trunk = trunk_of(f"timm:local-dir:{tmp_path}", 56)
    assert trunk.window is None
    torch.testing.assert_close(trunk(image)[-1].flatten(2).mT, reference.forward_features(image)[:, -16:])


@pytest.mark.parametrize(
    ("family", "is_whole"),
    [("swin_tiny_patch4_window7_224", True), ("maxvit_pico_rw_256", True), ("hiera_tiny_224", False)],
)
def test_a_hierarchy_sees_the_crop_at_its_own_size(tmp_path, family, is_whole):
    trunk = trunk_of(model_folder(tmp_path, family), 96)
    assert [stage.shape[2] for stage in trunk(torch.zeros(1, 3, 96, 96))] == [96 // stride for stride in trunk.strides]
    assert (trunk.window is None) == is_whole


def test_a_transformer_that_norms_only_after_pooling_gets_a_norm(tmp_path):
    last = trunk_of(model_folder(tmp_path, "naflexvit_base_patch16_gap"), 32)(torch.randn(1, 3, 32, 32))[-1]
    torch.testing.assert_close(last.std(1, correction=0), torch.ones(1, 2, 2), atol=1e-3, rtol=0)


def test_missing_tensors_are_refused_also_where_positions_are_resampled(tmp_path):
    name, file = model_folder(tmp_path, "hiera_tiny_224"), tmp_path / "model.safetensors"
    save_file({key: value for key, value in load_file(file).items() if not key.startswith("blocks.1")}, file)
    with pytest.raises(DpclError, match=r"no tensor for model\.blocks\.1"):
        trunk_of(name, 96)


def test_a_borrowed_segmenter_is_built_as_in_its_own_run(prepared, tmp_path):
    prepared("train-seg", "--backbone", "timm:test_vit", "--ssdp", "none", "--steps", 1)
    other = Dpcl(tmp_path / "other")
    other("prepare", "folder", tmp_path / "town", "--recipe", TINY)
    assert other("evaluate", "--seg", f"{prepared.run}:v1")["mean_miou"] == prepared("evaluate")["mean_miou"]


def test_a_hub_name_is_looked_up_there(monkeypatch):
    described = {"mean": (0.1, 0.2, 0.3)}, "test_vit", {"depth": 4}
    monkeypatch.setattr(timm_blueprints, "load_model_config_from_hf", {"owner/model": described}.__getitem__)
    trunk = build_trunk(Seg(backbone="timm:hf-hub:owner/model", crop=Geometric(size=32)), False)
    assert (trunk.mean, len(trunk.channels)) == ((0.1, 0.2, 0.3), 4)


def test_what_a_folder_leaves_unsaid_is_as_its_architecture_has_it(tmp_path):
    described = {"architecture": "test_vit", "model_args": {"depth": 4}, "pretrained_cfg": {"mean": [0.1, 0.2, 0.3]}}
    (tmp_path / "config.json").write_text(json.dumps(described))
    expected = Blueprint("test_vit", [0.1, 0.2, 0.3], [0.5, 0.5, 0.5], {"depth": 4})
    assert timm_blueprints.look_up(f"local-dir:{tmp_path}") == (expected, 160)


def test_a_network_that_fails_the_trial_is_refused_before_any_training(prepared, tmp_path):
    save_for_hf(timm.create_model("test_convnext", in_chans=5), tmp_path / "model", model_args={"in_chans": 5})
    assert "Choose another --backbone" in prepared.refuses(
        "train-seg", "--backbone", f"timm:local-dir:{tmp_path}/model"
    )
    assert prepared("status")["versions"] == []


def test_a_version_without_a_blueprint_resumes_and_predicts_without_the_norm(prepared, monkeypatch):
    command, record = ("train-seg", "--backbone", "timm:test_vit", "--ssdp", "none"), prepared.run / "seg/v1/stage.json"
    with monkeypatch.context() as patch, after_step(2, lambda *_: signal.raise_signal(signal.SIGTERM)):
        patch.setattr(
            timm_networks, "find_blueprint", lambda *_: timm_blueprints.unrecorded_blueprint("test_vit", 48, True)
        )
        assert prepared.invoke(*command).exit_code == 143
    record.write_text(json.dumps({k: v for k, v in json.loads(record.read_text()).items() if k != "blueprint"}))
    weights = load_file(prepared(*command)["weights"])
    assert "Resuming from step 2" in prepared.said

    raw = timm.create_model("test_vit", features_only=True, img_size=48, out_indices=6).eval()
    raw.load_state_dict({k.removeprefix("trunk.network."): v for k, v in weights.items() if k.startswith("trunk.")})
    trunk, image = load_segmenter(Version(Run(prepared.run), "seg", 1)).trunk.eval(), torch.randn(1, 3, 48, 48)
    torch.testing.assert_close(trunk(image), raw(image))


def test_adapters_change_weights_by_their_rank_and_are_merged(prepared, tmp_path):
    name = model_folder(tmp_path / "model", "vit_small_patch14_dinov2")
    options = ("--backbone", name, "--weights", "imagenet", "--set", "seg={adapter_rank: 2, frozen_stages: 1, lr: 0.1}")
    trained = load_file(prepared("train-seg", "--ssdp", "none", *options)["weights"])
    changes = {key: trained[f"trunk.{key}"] - value for key, value in trunk_of(name, 48).state_dict().items()}
    changed = {key: change for key, change in changes.items() if change.any()}
    assert {key.split(".")[2] for key in changed} == {"1", "2"}
    assert {torch.linalg.matrix_rank(change, rtol=0.02).item() for change in changed.values()} <= {1, 2}
    assert not any("parametrizations" in key for key in trained)
