import pytest
import torch
import torchvision
from safetensors.torch import save_file
from torch.utils.flop_counter import FlopCounterMode

from dpcl_cli.config import Geometric, Seg, Ssdp
from dpcl_cli.engine.hardware.world import World
from dpcl_cli.engine.training.loop import collate
from dpcl_cli.engine.weights.networks import build_projector, build_segmenter, build_trunk
from dpcl_cli.errors import DpclError
from dpcl_cli.method.projection import project_to_source
from dpcl_cli.models.freezing import freeze_stages
from dpcl_cli.models.layers import synchronise_batch_norms
from tests.engine.builders import CPU, SEG, assert_identical, sample, seg_trainer, segmenter, snapshot

BACKBONES = [
    "resnet50",
    "mobilenetv2",
    "shufflenetv2",
    "timm:tf_efficientnet_lite0",
    "timm:test_convnext",
    "timm:test_vit",
]


def parameter_count(module):
    return sum(parameter.numel() for parameter in module.parameters())


@pytest.mark.parametrize(
    ("backbone", "count"), [("resnet50", 45_081_542), ("mobilenetv2", 14_840_966), ("shufflenetv2", 12_637_738)]
)
def test_segmenters_have_the_releases_parameter_counts(backbone, count):
    settings = Seg(backbone=backbone)
    with torch.device("meta"):
        assert parameter_count(build_segmenter(build_trunk(settings, False), settings, 19, True)) == count


def test_the_projector_has_the_releases_parameter_count():
    assert parameter_count(build_projector(Ssdp())) == 11_378_179


def test_the_lite_projector_needs_under_a_twentieth_of_the_papers_793_gflop():
    with torch.device("meta"), FlopCounterMode(display=False) as counter:
        project_to_source(build_projector(Ssdp(arch="lite", width=16, blocks=2)), torch.zeros(1, 3, 512, 1024), None)
    assert 0 < counter.get_total_flops() < 793e9 / 20


def test_the_lite_projector_starts_as_the_identity():
    image = torch.rand(1, 3, 33, 47) * 2 - 1
    assert_identical(project_to_source(build_projector(Ssdp(arch="lite")), image, None), image)


@pytest.mark.parametrize("backbone", BACKBONES)
def test_every_backbone_trains_all_but_its_frozen_stages(backbone):
    settings = SEG.model_copy(update={"backbone": backbone, "crop": Geometric(size=48), "lr": 0.1})
    network = segmenter(settings)
    freeze_stages(network.trunk, 1)
    image = torch.rand(1, 3, 48, 48)
    before = network.trunk.eval()(image)
    trainer = seg_trainer(World(CPU), settings, network)
    trainer.step(collate([sample(seed, network.trunk.low_stride) for seed in range(2)], CPU), 0)
    after = network.trunk.eval()(image)
    torch.testing.assert_close(after[0], before[0], atol=1e-4, rtol=1e-4)
    assert not torch.allclose(after[1], before[1], atol=1e-3)


def test_synchronised_norms_keep_the_activations_inside_timms():
    network = segmenter(SEG.model_copy(update={"backbone": "timm:test_efficientnet"})).eval()
    image = torch.rand(1, 3, 32, 32)
    expected = network(image).logits
    converted = synchronise_batch_norms(network).eval()
    assert not any(type(module) is torch.nn.BatchNorm2d for module in converted.modules())
    torch.testing.assert_close(converted(image).logits, expected)


@pytest.mark.parametrize(
    ("backbone", "projected", "black"),
    [
        ("resnet50", True, -1),
        ("resnet50", False, -0.485 / 0.229),
        ("timm:resnet18", True, -0.485 / 0.229),
        ("timm:tf_efficientnet_lite0", True, -1),
    ],
)
def test_the_trunk_gets_the_normalisation_that_it_expects(backbone, projected, black):
    settings = SEG.model_copy(update={"backbone": backbone})
    network = build_segmenter(build_trunk(settings, False), settings, 2, projected).eval()
    seen = []
    network.trunk.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    network(-torch.ones(1, 3, 32, 32))
    assert seen[0][0, 0, 0, 0].item() == pytest.approx(black, abs=1e-5)


def test_imagenet_weights_come_from_torchvisions_cache(tmp_path, monkeypatch):
    published = torchvision.models.shufflenet_v2_x1_0().state_dict()
    (tmp_path / "hub/checkpoints").mkdir(parents=True)
    torch.save(published, tmp_path / "hub/checkpoints/shufflenetv2_x1-5666bf0f80.pth")
    monkeypatch.setenv("TORCH_HOME", str(tmp_path))
    loaded = snapshot(build_trunk(SEG, pretrained=True).network)
    assert_identical(loaded, {name: published[name] for name in loaded})
    with pytest.raises(DpclError, match="does not fit mobilenetv2"):
        build_trunk(Seg(backbone="mobilenetv2", weights=str(next(tmp_path.rglob("*.pth")))), pretrained=True)


@pytest.mark.parametrize("name", ["test_vit", "test_efficientnet", "test_convnext"])
def test_timm_weights_load_from_a_file_and_a_foreign_one_is_refused(name, tmp_path):
    import timm

    published = timm.create_model(name)
    torch.manual_seed(1)
    save_file(published.state_dict(), tmp_path / "own.safetensors")
    save_file({"other": torch.zeros(1)}, tmp_path / "foreign.safetensors")
    own, foreign = (
        Seg(backbone=f"timm:{name}", weights=str(tmp_path / f"{file}.safetensors"), crop=Geometric(size=48))
        for file in ("own", "foreign")
    )
    ours, theirs = (next(p for p in model.parameters() if p.ndim == 4) for model in (build_trunk(own, True), published))
    assert_identical(ours, theirs)
    with pytest.raises(DpclError, match="cannot be loaded"):
        build_trunk(foreign, True)
