"""Training on a frozen transformer's cached features, under the light decoder, and what `auto` makes of the two."""

import shutil
import signal
import threading
from contextlib import nullcontext
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import yaml
from safetensors.torch import load_file

import dpcl_cli
from dpcl_cli.config import Geometric, Seg
from dpcl_cli.data.prepared.dataset import open_dataset
from dpcl_cli.data.sampling.samples import SegmenterSamples
from dpcl_cli.data.sampling.views import Views, ViewSamples
from dpcl_cli.engine.training import loop, step_cost
from dpcl_cli.engine.training.feature_cache import FeatureCache, FrozenBlocks
from dpcl_cli.engine.weights.networks import build_segmenter, build_trunk
from dpcl_cli.models.transformer import Transformer
from dpcl_cli.parallel import prefetch
from dpcl_cli.runs.run import Run
from dpcl_cli.settings.precedence import resolve
from dpcl_cli.stages import export, train_seg
from dpcl_cli.stages.auto import light_rules
from tests.conftest import Dpcl
from tests.data.miniatures import photo
from tests.faults.test_faults import after_step
from tests.stages.test_backbones import model_folder

CACHED = "seg={ssdp: none, decoder: light, frozen_stages: 2, adapter_rank: 2, cached_views: 3, crop: {size: 28}}"


@pytest.fixture(scope="module")
def backbone(tmp_path_factory):
    return model_folder(tmp_path_factory.mktemp("model"), "vit_small_patch14_dinov2")


@pytest.fixture
def command(backbone):
    return "train-seg", "--backbone", backbone, "--weights", "imagenet", "--set", CACHED


@pytest.fixture
def computed(monkeypatch):
    """The size of each view that has passed the frozen blocks."""

    def compute(cache, pixels):
        sizes.append(pixels.shape)
        return original(cache, pixels)

    sizes, original = [], FeatureCache.compute
    monkeypatch.setattr(FeatureCache, "compute", compute)
    return sizes


def cached_bytes(run):
    return sum(file.stat().st_size for file in run.glob("cache/*/*"))


@pytest.mark.parametrize("decoder", ["light", "pyramid", "deeplab"])
@pytest.mark.parametrize("frozen", [1, 2, 3])
def test_a_network_gives_the_same_from_cached_tokens_as_from_the_image(backbone, decoder, frozen):
    settings = Seg(backbone=backbone, decoder=decoder, decoder_width=4)
    network, image = build_segmenter(build_trunk(settings, True), settings, 3, False).eval(), torch.randn(2, 3, 28, 42)
    tokens = network.trunk.tokens_after(network.normalised(image), network.cached_stages(frozen))
    torch.testing.assert_close(network(image, tokens, frozen)[:2], network(image)[:2])


@pytest.mark.parametrize("width", [56, 57, 58])
@torch.no_grad()
def test_the_light_decoder_draws_a_line_where_it_is_at_any_width(backbone, width):
    settings, image = Seg(backbone=backbone, decoder="light", decoder_width=2), torch.zeros(1, 3, 28, width)
    network = build_segmenter(build_trunk(settings, True), settings, 2, False).eval()
    for name, parameter in network.named_parameters():  # so that the logits are a blur of the image
        parameter.fill_(name.endswith("weight") and name.startswith(("from_image", "decoder", "classifier")))
    image[..., 38:42] = 1
    profile = network(image).logits[0, 0].mean(0)
    centres = (torch.arange(len(profile)) + 0.5) * width / len(profile)
    assert profile @ centres / profile.sum() == pytest.approx(40, abs=0.3)


@pytest.mark.parametrize(("max_patches", "tiles"), [(6, False), (1000, False), (1000, True)])
def test_a_crops_tokens_are_those_of_its_own_patches(prepared, max_patches, tiles):
    def pixels_as_tokens(number):
        patches = torch.from_numpy(views.pixels(number)).unfold(0, 14, 14).unfold(1, 14, 14).flatten(2).flatten(0, 1)
        return np.concatenate([np.full((1, 588), 7), patches])[None]

    settings = Seg(augment=False, tiles=tiles, crop=Geometric(size=28, min_scale=0.5, max_scale=1.6))
    views = Views(SegmenterSamples(open_dataset(Run(prepared.run), "town"), settings, 0, [0]), 14, max_patches)
    samples = ViewSamples(views, [views.places(number) for number in range(8)], pixels_as_tokens)
    assert {views(number)[1].flip for number in range(8)} == {True, False}
    assert any(views(number)[1].transposed for number in range(8)) == tiles
    assert max(np.prod(views.grid(number)) for number in range(8)) <= max_patches
    for sample in map(samples, range(24)):
        prefix, *patches = sample["tokens"][0]
        pasted = np.reshape(patches, (2, 2, 3, 14, 14)).transpose(0, 3, 1, 4, 2).reshape(28, 28, 3)
        assert (prefix == 7).all() and np.abs(pasted - sample["clean"]).mean() < 0.5


def test_a_view_of_a_long_strip_keeps_to_the_limit(prepared):
    settings = Seg(crop=Geometric(size=56, height=64, min_scale=1, max_scale=1))
    samples = SegmenterSamples(open_dataset(Run(prepared.run), "town"), settings, 0, [0])
    samples.frames = [replace(frame, height=20, width=5000) for frame in samples.frames]
    assert Views(samples, 14, 100).grid(0) == (4, 25)


def test_the_weights_are_the_same_with_a_cache_without_one_and_across_a_stop(prepared, command, computed, tmp_path):
    uncached, stopped = (Dpcl(shutil.copytree(prepared.run, tmp_path / name)) for name in ("uncached", "stopped"))
    expected = load_file(prepared(*command)["weights"])
    assert len(computed) == 3

    torch.testing.assert_close(load_file(uncached(*command, "--set", "runtime.cache_gb=0")["weights"]), expected)
    assert "Only 0 of the 3 views fit" in uncached.said and cached_bytes(uncached.run) == 0

    with after_step(2, lambda *_: signal.raise_signal(signal.SIGTERM)):
        assert stopped.invoke(*command).exit_code == 143
    cut, deleted, _ = stopped.run.glob("cache/*/*")
    cut.write_bytes(cut.read_bytes()[:-9])
    deleted.unlink()
    computed.clear()
    torch.testing.assert_close(load_file(stopped(*command)["weights"]), expected, atol=0, rtol=0)
    assert "Resuming from step 2" in stopped.said and len(computed) == 2


def test_a_resumed_training_does_not_get_back_the_time_that_the_features_took(prepared, command, monkeypatch):
    def slowly(*arguments):
        clock[0] += 600
        return fill(*arguments)

    clock, budgets, fill = [0], [], FeatureCache.fill
    monkeypatch.setattr(train_seg, "time", SimpleNamespace(monotonic=lambda: clock[0]))
    monkeypatch.setattr(train_seg, "budget_seconds", lambda context: 1000)
    monkeypatch.setattr(loop, "CORRECT_EVERY", 1)
    monkeypatch.setattr(loop, "steps_left_within", lambda budget, timer, left: budgets.append(budget) or left)
    with monkeypatch.context() as patch, after_step(2, lambda *_: signal.raise_signal(signal.SIGTERM)):
        patch.setattr(FeatureCache, "fill", slowly)
        assert prepared.invoke(*command, "--steps", 4).exit_code == 143
    prepared(*command, "--steps", 4)
    assert budgets == [400] * 4


def test_a_later_training_reuses_the_features_unless_they_would_differ(prepared, command, computed, tmp_path):
    def newly_computed(*options):
        computed.clear()
        prepared(*command, "--steps", 1, *options)
        return len(computed)

    assert newly_computed() == 3
    assert newly_computed("--seed", 1, "--set", "seg={lr: 0.1, adapter_rank: 0, cached_views: 4}") == 1
    assert newly_computed("--set", "seg.photometric.hue=0") == newly_computed("--weights", "none") == 3
    limit = cached_bytes(prepared.run) / 2
    assert newly_computed("--set", "seg.crop.flip=false", "--set", f"runtime.cache_gb={limit / 1e9}") == 3
    assert 0 < cached_bytes(prepared.run) <= limit


@pytest.mark.parametrize(
    ("option", "cure"),
    [
        ("seg.frozen_stages=0", "Set seg.frozen_stages"),
        ("seg.crop.size=30", "seg.crop.size=42"),
        ("seg.ssdp=auto", "seg.projected_crops=false"),
    ],
)
def test_what_cannot_be_cached_is_refused_before_any_work(prepared, command, option, cure):
    assert cure in prepared.refuses(*command, "--set", option)
    assert "plain transformer" in prepared.refuses("train-seg", "--set", "seg.cached_views=2")
    assert prepared("status")["versions"] == []


def test_a_transformer_takes_a_frame_whole_up_to_its_limit(prepared, command, monkeypatch):
    def sizes_seen(frame):
        model, sizes = dpcl_cli.open_run(prepared.run).model(), []
        with monkeypatch.context() as patch:
            patch.setattr(Transformer, "forward", lambda trunk, x: sizes.append(x.shape[2:]) or forward(trunk, x))
            assert model.segment(frame).shape == frame.shape[:2]
        return sizes

    forward = Transformer.forward
    prepared(*command, "--steps", 1)
    monkeypatch.setattr(Transformer, "max_patches", 50)
    assert sizes_seen(np.zeros((67, 131, 3), np.uint8)) == [(67, 131)]
    windows = sizes_seen(np.zeros((131, 131, 3), np.uint8))
    assert len(windows) > 1 and max(map(max, windows)) <= 70


def test_auto_gives_a_transformer_the_light_decoder_and_the_export_predicts_the_same(prepared, backbone, monkeypatch):
    monkeypatch.setattr(step_cost, "MAX_STEPS", 1)
    small = ("--set", "seg.crop={size: 28, height: 42}", "--set", "ssdp.steps=1", "--set", "predict.flip=false")
    prepared("run", "--recipe", "auto", "--backbone", backbone, "--steps", 6, *small)
    plan = yaml.safe_load((prepared.run / "auto.yaml").read_text())
    assert (plan["seg"]["decoder"], plan["seg"]["cached_views"], plan["predict"]["edge_aware"]) == ("light", 3, True)
    assert load_file(prepared.run / "seg/v1/weights.safetensors")["prototype_batches"].any()
    assert resolve(Run(prepared.run)).settings.predict.aspect_ratio == pytest.approx(80 / 48, abs=1e-3)
    assert resolve(Run(prepared.run), None, {"predict.height": 64}).settings.predict.aspect_ratio is None

    import onnxruntime

    monkeypatch.setattr(export, "_checked_sizes", lambda predictor: [(23, 37), (203, 331)])  # enlarged, and reduced
    exported = prepared("export")
    assert min(check["probability_agreement"] for check in exported["checks"]) > 0.9999
    session, model = onnxruntime.InferenceSession(exported["path"]), dpcl_cli.open_run(prepared.run).model()
    for image in (photo(0), photo(1).swapaxes(0, 1).copy()):
        assert (session.run(["classes"], {"image": image})[0] == model.segment(image)).mean() > 0.99


@pytest.mark.parametrize(
    ("given", "rank", "lr"),
    [
        ({}, 0, 1e-3),
        ({"seg.frozen_stages": 0}, 16, 1e-3),
        ({"seg.frozen_stages": 12}, 0, 1e-3),
        ({"seg.frozen_stages": 8, "seg.adapter_rank": 0}, 0, 2e-5),
    ],
)
def test_blocks_that_the_user_leaves_unfrozen_never_train_at_the_adapters_rate(given, rank, lr):
    values = light_rules.tuning(SimpleNamespace(shares=[0.1] * 10), 256, 12, False, given).values
    assert (values["seg.adapter_rank"], values["seg.lr"]) == (rank, lr)


def test_autos_cache_gives_way_to_the_users_settings(prepared, backbone, monkeypatch, computed):
    monkeypatch.setattr(step_cost, "MAX_STEPS", 1)
    small = ("--ssdp", "none", "--set", "seg.crop={size: 28, height: 42}")
    auto = ("train-seg", "--recipe", "auto", "--backbone", backbone, *small)
    prepared(*auto, "--steps", 1)
    assert computed
    computed.clear()
    prepared("train-seg", "--set", "seg.crop.size=30")
    prepared(*auto, "--steps", 2, "--set", "runtime.cache_gb=0")
    assert not computed


def test_only_the_trainings_own_thread_uses_apples_gpu(prepared, backbone):
    def upload(pixels):
        threads.add(threading.current_thread())
        return torch.from_numpy(pixels)

    threads, settings = set(), Seg(backbone=backbone, decoder="light", frozen_stages=2, crop={"size": 28})
    network = build_segmenter(build_trunk(settings, False), settings, 3, False).eval()
    views = Views(SegmenterSamples(open_dataset(Run(prepared.run), "town"), settings, 0, [0]), 14, 64)
    gpu = SimpleNamespace(device=torch.device("mps"), precision="fp32", autocast=nullcontext, upload=upload)
    cache = FeatureCache([prepared.run / "cache"], 0, FrozenBlocks(network, 2), views, SimpleNamespace(compute=gpu))
    (by_a_worker,) = prefetch(cache, [0], workers=1)
    np.testing.assert_allclose(by_a_worker, cache(0), atol=0.01)
    assert threads == {threading.current_thread()}
