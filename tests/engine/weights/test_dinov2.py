"""DINOv2's published weights, against the library that they are published for."""

import huggingface_hub
import pytest
import timm
import torch
from safetensors.torch import save_file

from dpcl_cli.config import DINOV2_BACKBONES, Seg
from dpcl_cli.engine.weights import dinov2
from dpcl_cli.engine.weights.networks import build_trunk
from dpcl_cli.errors import DpclError
from dpcl_cli.recipes import settings_from

pytestmark = pytest.mark.xdist_group("transformers")  # which takes seconds to import
SMALL = "facebook/dinov2-small"


@torch.no_grad()
def assert_same_features(trunk, reference, size):
    image = torch.randn(1, 3, *size, generator=torch.Generator().manual_seed(0))
    expected = reference.eval()(image, output_hidden_states=True).hidden_states[1:]
    for own, tokens in zip(trunk.eval()(image), expected, strict=True):
        torch.testing.assert_close(own.flatten(2).mT, reference.layernorm(tokens[:, 1:]), atol=2e-3, rtol=1e-3)


def test_the_published_weights_give_the_features_of_transformers(monkeypatch):
    from transformers import Dinov2Model

    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", False)
    try:
        file = dinov2.fetch(SMALL)
    except DpclError:
        pytest.skip(f"{SMALL} cannot be fetched")
    assert dinov2.name_of(file) == SMALL
    assert_same_features(build_trunk(Seg(backbone=SMALL), True), Dinov2Model.from_pretrained(SMALL), (70, 126))


@pytest.mark.parametrize("size", ["base", "giant"])  # the giant has another kind of MLP
def test_a_downloaded_folder_of_a_larger_sibling_loads(tmp_path, monkeypatch, size):
    from transformers import Dinov2Config, Dinov2Model

    def narrow(name, **options):
        return create(name, **options, embed_dim=24, depth=2, num_heads=2)

    create, sizes = timm.create_model, {"hidden_size": 24, "num_hidden_layers": 2, "num_attention_heads": 2}
    monkeypatch.setattr(timm, "create_model", narrow)
    torch.manual_seed(0)
    reference = Dinov2Model(Dinov2Config(**sizes, image_size=518, use_swiglu_ffn=size == "giant"))
    for parameter in reference.parameters():
        torch.nn.init.normal_(parameter, std=0.3)
    reference.save_pretrained(tmp_path)
    trunk = build_trunk(Seg(backbone=f"facebook/dinov2-{size}", weights=str(tmp_path)), True)
    assert_same_features(trunk, reference, (42, 28))
    with pytest.raises(DpclError, match="does not fit"):
        build_trunk(
            Seg(backbone=f"facebook/dinov2-{'giant' if size == 'base' else 'base'}", weights=str(tmp_path)), True
        )


@pytest.mark.parametrize(("name", "architecture"), DINOV2_BACKBONES.items())
def test_a_file_under_timms_names_is_known_by_its_width(tmp_path, name, architecture):
    with torch.device("meta"):
        shapes = {key: value.shape for key, value in timm.create_model(architecture).state_dict().items()}
    few = {key: torch.zeros(shapes[key]) for key in ("patch_embed.proj.weight", "blocks.0.ls1.gamma")}
    save_file(few, tmp_path / "w.safetensors")
    assert dinov2.name_of(tmp_path / "w.safetensors") == name


def test_a_file_is_known_without_its_suffix_and_one_with_registers_is_not_taken_for_it(tmp_path):
    few = {
        "embeddings.patch_embeddings.projection.weight": torch.zeros(384, 3, 14, 14),
        "encoder.layer.0.layer_scale1.lambda1": torch.zeros(384),
    }
    save_file(few, tmp_path / "blob")
    assert dinov2.name_of(tmp_path / "blob") == SMALL
    save_file(few | {"embeddings.register_tokens": torch.zeros(1, 4, 384)}, tmp_path / "w.safetensors")
    assert dinov2.name_of(tmp_path / "w.safetensors") is None
    with pytest.raises(DpclError, match="with registers"):
        dinov2.converted_tensors(tmp_path / "w.safetensors")


def test_without_the_hub_one_line_names_the_way_out(tmp_path, monkeypatch):
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path))
    with pytest.raises(DpclError, match=r"^[^\n]*dinov2-small/resolve/main/model.safetensors[^\n]*--weights FILE\.$"):
        dinov2.fetch(SMALL)


def test_the_name_may_be_spelled_as_on_the_hub_and_a_path_is_sent_to_weights():
    assert {Seg(backbone=name).backbone for name in ("Facebook/DINOv2-small", f"timm:hf-hub:{SMALL}")} == {SMALL}
    with pytest.raises(DpclError, match="--weights"):
        settings_from({"seg.backbone": "./dinov2-small"})
