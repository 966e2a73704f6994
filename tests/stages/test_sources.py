"""Several sources in one training, and fine-tuning a trained segmenter with --from."""

import json
import shutil
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from PIL import Image
from safetensors.torch import load_file

import dpcl_cli
from dpcl_cli.data.prepared.dataset import open_dataset
from dpcl_cli.data.prepared.sources import fair_shares, with_one_depth
from dpcl_cli.data.sampling.mixing import MixedSamples
from dpcl_cli.engine.training import step_cost
from dpcl_cli.method.task_losses import merge_into_background, task_losses
from dpcl_cli.runs.run import Run
from dpcl_cli.settings.precedence import resolve
from dpcl_cli.stages.source import open_sources
from dpcl_cli.stages.training.setups import initial_segmenter, segmenter_setup
from tests.conftest import TINY, Dpcl
from tests.stages.test_cached_views import backbone, computed  # noqa: F401

COLORS = {"background": (120, 90, 60), "crop": (30, 200, 30), "weed": (220, 220, 20)}


def field(seed, size=(48, 48)):
    """A picture with a crop and a weed, and the name of each pixel's class."""
    rng, names = np.random.default_rng(seed), np.full(size, "background", object)
    for name, left in zip(rng.permutation(["crop", "weed"]), (2, size[1] // 2 + 2), strict=True):
        top = rng.integers(size[0] - 20)
        names[top : top + 20, left : left + 20] = name
    pixels = np.array([COLORS[name] for name in names.ravel()]).reshape(*size, 3) + rng.integers(-9, 9, (*size, 3))
    return pixels.astype(np.uint8), names


def prepare_field(dpcl, folder, classes, seeds, size=(48, 48)):
    """One without a split. What is of none of its `classes` is labelled as background."""
    for part in ("images", "labels"):
        (folder / part).mkdir(parents=True)
    for seed in seeds:
        pixels, names = field(seed, size)
        ids = [classes.index(name if name in classes else "background") for name in names.ravel()]
        Image.fromarray(pixels).save(folder / f"images/{seed}.png")
        Image.fromarray(np.array(ids, np.uint8).reshape(size)).save(folder / f"labels/{seed}.png")
    (folder / "dataset.yaml").write_text(f"classes: {classes}")
    return dpcl("prepare", "folder", folder, "--recipe", TINY)


@pytest.fixture(scope="module")
def farm_original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("farm")
    dpcl = Dpcl(folder / "run")
    prepare_field(dpcl, folder / "farm", ["background", "crop"], range(20))
    prepare_field(dpcl, folder / "drafts", ["weed", "background", "crop"], range(20, 25), (48, 96))
    dpcl("train-seg", "--source", "farm", "--set", "val_share=0.1")
    return dpcl.run


@pytest.fixture
def farm(dpcl, farm_original):
    """seg v1 is from `farm`, which leaves weeds in its background. The five wider `drafts` label them."""
    shutil.copytree(farm_original, dpcl.run)
    return dpcl


def record(dpcl, version):
    return json.loads((dpcl.run / version / "stage.json").read_text())


@pytest.mark.parametrize(
    ("frames", "shares"),
    [([600], [1]), ([600, 5], [2 / 3, 1 / 3]), ([60, 40], [0.6, 0.4]), ([5, 900, 100], [0.25, 0.5, 0.25])],
)
def test_a_source_gets_its_share_of_the_frames_or_the_least_share(frames, shares):
    assert fair_shares(frames) == pytest.approx(shares)


@pytest.mark.parametrize("seed", range(5))
def test_mixed_samples_keep_the_shares_throughout_and_skip_no_sample(seed):
    shares = np.random.default_rng(seed).dirichlet([2] * (1 + seed % 4))
    mixed = MixedSamples([lambda number, part=part: (part, number) for part in range(len(shares))], shares)
    counts = Counter()
    for total, (part, number) in enumerate(map(mixed, range(3000)), 1):
        assert number == counts[part] and abs(number - total * shares[part]) < 3 + total / 500
        counts[part] += 1


@pytest.mark.parametrize(
    ("known", "own", "expected"),
    [
        ("auto", ["auto"], "auto"),
        ("auto", ["full", "auto"], "full"),
        ("auto", ["auto", "stretch"], "stretch"),
        ("full", ["auto"], "full"),
        ((0, 900), ["stretch", "auto"], (0, 900)),
    ],
)
def test_8_bit_drafts_do_not_change_how_16_bit_images_are_read(farm_original, known, own, expected):
    dataset = open_dataset(Run(farm_original), "farm")
    datasets = [replace(dataset, summary=dataset.summary | {"depth": rule}) for rule in own]
    assert {each.depth for each in with_one_depth(datasets, known)} == {expected}


def test_a_background_pixel_costs_the_probability_of_all_that_it_may_be():
    generator = torch.Generator().manual_seed(0)
    logits, labels = torch.randn(2, 4, 3, 3, generator=generator), torch.randint(2, (2, 3, 3), generator=generator)
    hidden = torch.tensor([[False, False, True, True], [False] * 4])
    probabilities = logits.softmax(1)
    probabilities[0, 1] = probabilities[0, 1:].sum(0)
    expected = -probabilities.gather(1, labels[:, None]).log().mean()
    merged = merge_into_background(logits, hidden, 1)
    torch.testing.assert_close(task_losses(merged, labels, torch.ones(4), False)["ce"], expected)


def test_samples_have_the_classes_by_name_and_each_sources_scale(farm):
    crop = {"seg.crop.min_scale": 1, "seg.crop.max_scale": 1, "seg.augment": False, "per_source.scales": "1,0.5"}
    context = resolve(Run(farm.run), None, {"source": "farm,drafts", **crop})
    sources = open_sources(context)
    assert sources.classes == ["background", "crop", "weed"]
    samples = segmenter_setup(context, sources, initial_segmenter(context, sources), None)[1]
    kinds = Counter()
    for sample in map(samples, range(30)):
        is_farm, label = sample["in_background"].tolist() == [False, False, True], sample["label"]
        is_weed = np.abs(sample["clean"].astype(int) - COLORS["weed"]).max(2) < 15
        assert (label[is_weed] == (0 if is_farm else 2)).all() and is_weed.any()
        kinds[is_farm, int((label != 255).sum())] += 1
    assert kinds == {(True, 48 * 48): 20, (False, 24 * 48): 10}


def test_a_class_that_one_source_leaves_in_its_background_is_still_learned(farm):
    changes = [
        "seg={ssdp: none, decoder: light, frozen_stages: 4, optimizer: adamw, lr: 0.02, batch_size: 4, dice_weight: 1}",
        "seg={augment: false, crop: {min_scale: 1, max_scale: 1}}",
        "seg.contrast={pp_weight: 0, ic_weight: 0, pc_weight: 0, div_weight: 0}",
        "val_share=0.1",
        "per_source.shares=3,1",
    ]
    options = [word for change in changes for word in ("--set", change)]
    trained = farm("train-seg", "--source", "farm,drafts", "--steps", 40, *options)
    assert "farm gives 75% of the samples" in farm.said and "does not label weed, so its background" in farm.said
    (pixels, names), model = field(99), dpcl_cli.open_run(farm.run).model()
    predicted = np.array(model.classes)[model.segment(pixels)]
    recalls = {name: (predicted[names == name] == name).mean() for name in COLORS}
    assert min(recalls.values()) > 0.7, recalls  # with plain cross-entropy, no weed is found
    assert trained["val_miou_by_source"].keys() == {"farm"}
    scores = farm("evaluate")["targets"]  # its weeds do not count against its background
    assert scores.keys() == {"farm"} and scores["farm"]["images"] == 2 and scores["farm"]["iou"]["background"] > 85


def test_every_stage_takes_several_sources_and_each_gets_its_own_centres(farm):
    versions = farm("run", "--source", "farm", "--source", "drafts", "--set", "val_share=0.1")["versions"]
    assert versions == {"ssdp": "v2", "styles": "v2", "seg": "v2", "eval": "v1"}
    assert record(farm, "styles/v2")["result"]["sources"] == ["farm", "farm", "drafts", "drafts"]
    own = farm("cluster-styles", "--ssdp", "v2", "--source", "farm", "--set", "val_share=0.1")
    together, alone = (load_file(path)["mean"] for path in (farm.run / "styles/v2/centres.safetensors", own["centres"]))
    torch.testing.assert_close(together[:2], alone)
    assert farm("train-ssdp", "--source", "farm, drafts", "--set", "val_share=0.1")["version"] == "v2"
    assert "was used for training" in farm.refuses("evaluate", "--targets", "drafts")
    assert "has 1 value(s)" in farm.refuses("train-seg", "--source", "farm,drafts", "--set", "per_source.shares=1")
    assert "no dataset 'draft'" in farm.refuses("train-seg", "--source", "farm,draft")


def test_known_classes_keep_their_weights_and_prototypes_and_new_ones_follow(farm):
    context = resolve(Run(farm.run), None, {"source": "drafts", "seg.start_from": "v1"})
    sources, before = open_sources(context), load_file(farm.run / "seg/v1/weights.safetensors")
    after = initial_segmenter(context, sources).state_dict()
    assert sources.classes == ["background", "crop", "weed"] and before["prototypes"].any()
    for name, tensor in before.items():
        assert torch.equal(after[name][: len(tensor)] if tensor.ndim else after[name], tensor)
    assert after["prototype_batches"][2] == 0 and len(after["classifier.bias"]) == 3


def test_a_fine_tuning_records_its_start_and_changes_nothing_that_the_start_predicts(farm):
    before = farm("evaluate", "--targets", "farm")
    tuned = farm("train-seg", "--source", "drafts", "--from", "v1", "--steps", 1)
    assert "New classes: weed." in farm.said and tuned["inputs"]["ssdp"]["version"] == "v1"
    assert tuned["inputs"]["from"] == record(farm, "eval/v1")["inputs"]["seg"]
    assert farm("evaluate", "--seg", "v1", "--targets", "farm")["version"] == before["version"]
    after = farm("evaluate")
    assert after["targets"]["farm"]["images"] == 2  # those that its start held out
    assert record(farm, f"eval/{after['version']}")["inputs"]["styles"]["version"] == "v2"
    assert farm("train-seg", "--source", "drafts", "--from", farm.run / "seg/v1", "--steps", 1)["version"] == "v2"


@pytest.mark.parametrize("share", [0, 0.1, 0.5])
def test_a_source_that_has_grown_holds_out_what_it_did_for_the_start(farm, tmp_path, share):
    prepare_field(farm, tmp_path / "farm", ["background", "crop"], range(40))
    context = resolve(Run(farm.run), None, {"source": "farm,drafts", "seg.start_from": "v1", "val_share": share})
    grown = open_sources(context).datasets[0]
    assert [frame.image for frame in grown.splits["val"]] == record(farm, "seg/v1")["held_out"]
    assert len(grown.training_frames()) == 38


def test_a_later_split_validates_on_no_frame_that_the_start_was_trained_on(farm, farm_original):
    assert farm("prepare", "folder", farm_original.parent / "farm", "--val-share", 0.5)["splits"]["val"] == 10
    (split,) = open_sources(resolve(Run(farm.run), None, {"source": "farm", "seg.start_from": "v1"})).datasets
    assert [frame.image for frame in split.splits["val"]] == record(farm, "seg/v1")["held_out"]
    assert len(split.training_frames()) == 10


def test_a_second_round_picks_other_frames_and_drafts_the_new_class(farm):
    Path("camera").mkdir()
    for seed in range(5):
        Image.fromarray(field(seed)[0]).save(f"camera/{seed}.png")
    command = ("predict", "camera", "--pick", 2, "--format", "labelme", "--out", "picked")
    edited, deleted = first = [Path(each["output"]) for each in farm(*command)["images"]]
    weed = {"label": "Weed_X", "points": [[0, 0], [20, 0], [0, 20]], "shape_type": "polygon"}
    edited.write_text(json.dumps(json.loads(edited.read_text()) | {"shapes": [weed]}))
    deleted.unlink()
    farm("prepare", "folder", "picked")
    farm("train-seg", "--source", "farm,picked", "--from", "v1", "--steps", 1)
    second = farm(*command, "--pick", 4)
    assert {Path(each["output"]) for each in second["images"]} == {Path(f"picked/{n}.json") for n in range(5)} - {
        *first
    }
    assert "now knows Weed_X" in farm.said and "only 3 besides" in farm.said


def test_a_recipes_sources_are_clustered_for_its_start_and_a_projectors_own_otherwise(farm):
    sources = f"{TINY.read_text()}\nsource: [farm, drafts]\nval_share: 0.1\nper_source: {{shares: [1, 1]}}"
    Path("both.yaml").write_text(sources)
    Path("tuning.yaml").write_text(f"{sources}\nseg.start_from: v1")
    assert farm("cluster-styles", "--recipe", "both.yaml", "--ssdp", "v1")["inputs"]["source"]["dataset"] == "farm"
    tuned = farm("cluster-styles", "--recipe", "tuning.yaml", "--ssdp", "v1")
    assert tuned["sources"] == ["farm", "farm", "drafts", "drafts"]


def test_a_start_from_another_run_brings_its_network_and_its_centres_travel_on(farm, farm_original, tmp_path):
    other, third = Dpcl(tmp_path / "other"), Dpcl(tmp_path / "third")
    other("prepare", "folder", farm_original.parent / "drafts")
    tuned = other("train-seg", "--source", "drafts", "--from", f"{farm.run}:v1", "--steps", 1)
    assert record(other, f"seg/{tuned['version']}")["settings"]["seg.backbone"] == "shufflenetv2"
    assert "none is left to score" in other.refuses("evaluate")
    assert other("status")["next"] == "dpcl predict IMAGE"
    assert "fine-tuned from" in other.invoke("status").stdout
    shutil.rmtree(farm.run)
    shutil.rmtree(other.run / "seg/v1")
    Run(third.run).create()
    borrowed = dpcl_cli.open_run(third.run).model(f"{other.run}:{tuned['version']}")
    np.testing.assert_array_equal(
        borrowed.project(field(0)[0]), dpcl_cli.open_run(other.run).model().project(field(0)[0])
    )


def test_what_conflicts_with_a_start_is_refused_with_its_cure(farm):
    weights = Path(farm.run, "seg/v1/weights.safetensors")
    for path in (weights, weights.parent):
        assert f"--from {farm.run}:v1" in farm.refuses("run", "--recipe", "auto", "--weights", path)
    assert "shufflenetv2 and not resnet50" in farm.refuses("train-seg", "--from", "v1", "--backbone", "resnet50")
    assert "Leave out --weights" in farm.refuses("train-seg", "--from", "v1", "--weights", "none")
    assert "Choose from: v1" in farm.refuses("train-seg", "--from", "v7")


def test_auto_keeps_the_network_and_computes_features_only_for_the_new_source(farm, backbone, computed, monkeypatch):  # noqa: F811
    monkeypatch.setattr(step_cost, "MAX_STEPS", 1)
    small = ("--set", "seg.crop={size: 28, height: 42}", "--set", "ssdp.steps=1")
    farm("train-seg", "--recipe", "auto", "--source", "farm", "--backbone", backbone, "--steps", 8, *small)
    computed.clear()
    command = ("run", "--recipe", "auto", "--source", "farm,drafts", "--from", "v2", "--steps", 6)
    assert farm(*command)["versions"]["seg"] == "v3"
    first, plan = (yaml.safe_load((farm.run / name).read_text()) for name in ("auto.yaml", "auto-2.yaml"))
    assert plan["predict"] == first["predict"] and plan["seg"]["backbone"] == backbone
    assert plan["per_source"]["scales"] == [1, 0.71] and plan["per_source"]["cached_views"] == [4, 3]
    assert len(computed) == 3 and all(width > height for height, width, _ in computed)
    assert farm(*command)["versions"]["seg"] == farm("run")["versions"]["seg"] == "v3"
