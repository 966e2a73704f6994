"""Which settings a command uses, as tables of situations. The runs are bare records, so nothing here trains."""

from dataclasses import replace
from pathlib import Path

import pytest

from dpcl_cli.errors import DpclError
from dpcl_cli.recipes import Recipe
from dpcl_cli.runs.files import write_json
from dpcl_cli.runs.plan_records import PlanRecord, plan_records, save_plan
from dpcl_cli.runs.run import Run
from dpcl_cli.runs.versions import Version
from dpcl_cli.settings.plans import budget_seconds
from dpcl_cli.settings.precedence import for_model, for_start, given_values, matching_plan, plan_request, resolve, suits

MINE = Recipe("mine.yaml", {"seed": 7, "ssdp.width": 8})
OTHER = Recipe("other.yaml", {"seed": 8, "ssdp.width": 4})
PLAN = Recipe("auto.yaml", {"seg.crop.height": 40, "predict.height": 40}, ["auto"])
REQUEST = {"source": "farm", "seg.steps": 9, "seg.weights": "none"}
TUNING = {"source": "farm,drafts", "per_source.shares": [1, 1], "seg.start_from": "v1", "seg.lr": 0.1}


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.yaml").write_text("{seed: 7, ssdp.width: 8}")
    run = Run(Path("run"))
    run.create()
    return run


@pytest.fixture
def planned(run):
    """A run with two plans for `farm`, which remembers the first."""
    add_dataset(run, "farm")
    for name, request, height in (("auto.yaml", REQUEST, 40), ("auto-2.yaml", {"source": "farm", "minutes": 5}, 80)):
        record = PlanRecord(name, request, "hash", "cpu", {"seg.crop.height": height}, 60)
        save_plan(run, record, f"{{seg.crop.height: {height}, predict.height: {height}}}")
    run.note("recipe", PLAN.as_record())
    return run


def add_dataset(run, name, kind="folder", split="train", content="hash"):
    summary = {"kind": kind, "splits": {split: 5}, "hash": content, "prepared": len(run.datasets())}
    write_json(run.dataset_folder(name) / "dataset.json", summary)


def add_version(run, stage, recipe, settings=None, inputs=("source",)):
    record = {"state": "finished", "recipe": recipe.as_record(), "settings": settings or {}, "files": {}, "result": {}}
    version = Version(run, stage, 1)
    write_json(version.path / "stage.json", record | {"inputs": {name: {} for name in inputs}})
    return version


@pytest.mark.parametrize(
    ("remembered", "named", "recipe", "is_auto"),
    [
        (None, None, "defaults", False),
        (OTHER, None, "other.yaml", False),
        (OTHER, "mine", "mine.yaml", False),
        (OTHER, " Auto", "auto-2.yaml", True),  # the newest
        (PLAN, "auto", "auto.yaml", True),
        (PLAN, None, "auto.yaml", True),
        (PLAN, "demo", "demo", False),
        (PLAN, "run/auto-2.yaml", "auto-2.yaml", False),
    ],
)
def test_a_named_recipe_comes_before_the_remembered_one(planned, remembered, named, recipe, is_auto):
    planned.note("recipe", remembered and remembered.as_record())
    context = resolve(planned, named, {"seed": 3})
    assert (context.recipe.name, context.is_auto, context.settings.seed) == (recipe, is_auto, 3)
    assert context.recipe.is_plan == recipe.startswith("auto")


@pytest.mark.parametrize(
    ("kind", "backbone", "recipe", "has_release_details"),
    [
        ("gtav", "resnet50", "gtav-resnet50", True),
        ("cityscapes", "mobilenetv2", "cityscapes-mobilenetv2", True),
        ("folder", "resnet50", "defaults", False),
        ("gtav", "timm:resnet18", "defaults", False),
    ],
)
def test_without_either_the_source_and_backbone_decide(run, kind, backbone, recipe, has_release_details):
    add_dataset(run, "target", "bdd", "val")
    add_dataset(run, "source", kind)
    context = resolve(run, overrides={"seg.backbone": backbone})
    assert (context.recipe.name, context.settings.seg.whole_tiles) == (recipe, has_release_details)
    assert context.recipe.as_record()["automatic"]


@pytest.mark.parametrize("name", ["auto", "cells"])
def test_a_users_own_recipe_keeps_its_name(run, name):
    Path(f"{name}.yaml").write_text("seed: 7")
    context = resolve(run, name)
    assert (context.settings.seed, context.is_auto) == (7, False)


@pytest.mark.parametrize(
    ("remembered", "named", "trained_under", "recipe", "is_auto", "is_remembered"),
    [
        (None, None, OTHER, "other.yaml", False, False),
        (MINE, None, OTHER, "other.yaml", False, True),
        (MINE, None, replace(MINE, values={}), "mine.yaml", False, False),
        (MINE, None, PLAN, "auto-2.yaml", True, False),  # until a plan is made for it
        (OTHER, "mine", OTHER, "mine.yaml", False, True),
        (PLAN, "mine", PLAN, "mine.yaml", False, True),
        (PLAN, None, OTHER, "auto.yaml", True, False),
        (MINE, "auto", OTHER, "auto-2.yaml", True, True),
    ],
)
def test_a_start_brings_its_recipe_unless_the_command_names_one_or_follows_plans(
    planned, remembered, named, trained_under, recipe, is_auto, is_remembered
):
    planned.note("recipe", remembered and remembered.as_record())
    context = for_start(resolve(planned, named, {"seg.start_from": "v1"}), trained_under)
    assert (context.recipe.name, context.is_auto, context.names_recipe) == (recipe, is_auto, is_remembered)
    assert context.settings.seg.start_from == "v1"
    assert context.settings.seed == {"mine.yaml": 7, "other.yaml": 8}.get(recipe, 0)


@pytest.mark.parametrize(
    ("named", "overrides", "wanted"),
    [
        (None, {}, TUNING),
        ("auto", {}, TUNING),
        (None, {"seg.start_from": "v1", "source": "farm, drafts"}, TUNING),
        (
            None,
            {"seg.start_from": "v2"},
            {key: TUNING[key] for key in TUNING if key != "seg.lr"} | {"seg.start_from": "v2"},
        ),
        (None, {"seg.start_from": "None"}, TUNING | {"seg.start_from": "none"}),
        (None, {"source": "drafts"}, {"source": "drafts", "seg.start_from": "v1", "seg.lr": 0.1}),
        (
            None,
            {"seg.weights": "none"},
            {key: TUNING[key] for key in TUNING if "start" not in key} | {"seg.weights": "none"},
        ),
        ("auto", {"seg.steps": 5}, {"source": "farm,drafts", "seg.steps": 5}),
    ],
)
def test_a_plans_start_stays_until_options_supersede_it(run, named, overrides, wanted):
    record = PlanRecord("auto.yaml", TUNING, "hash", "cpu", {}, 60)
    save_plan(run, record, "{source: [farm, drafts], seg.start_from: v1}")
    run.note("recipe", PLAN.as_record())
    context = resolve(run, named, overrides)
    assert plan_request(context, given_values(context), None, record) == wanted


@pytest.mark.parametrize(
    ("named", "overrides", "minutes", "wanted", "plan"),
    [
        (None, {}, None, REQUEST, "auto.yaml"),
        ("auto", {}, None, REQUEST, "auto.yaml"),
        ("auto", {"seg.accumulate": 2, "seed": 1, "runtime.workers": 1}, None, REQUEST, "auto.yaml"),
        ("auto", {}, 5, {"source": "farm", "minutes": 5}, "auto-2.yaml"),
        ("auto", {"seg.lr": 0.1}, None, {"source": "farm", "seg.lr": 0.1}, None),
        (None, {"seg.lr": 0.1, "seg.weights": "none"}, None, REQUEST, "auto.yaml"),
        (None, {"seg.start_from": "none"}, None, REQUEST, "auto.yaml"),
        (None, {"seg.start_from": "v1"}, None, {"source": "farm", "seg.start_from": "v1"}, None),
        (None, {"source": "town"}, None, REQUEST | {"source": "town"}, None),
        (None, {}, 5, {"source": "farm", "seg.weights": "none", "minutes": 5}, None),
        (None, {"seg.backbone": "timm:x"}, None, {"source": "farm", "seg.steps": 9, "seg.backbone": "timm:x"}, None),
    ],
)
def test_options_vary_a_plan_or_request_another(planned, named, overrides, minutes, wanted, plan):
    context, records = resolve(planned, named, overrides), plan_records(planned)
    assert plan_request(context, given_values(context), minutes, records["auto.yaml"]) == wanted
    assert matching_plan(context, wanted, records) == records.get(plan)


def test_no_plan_matches_a_source_that_has_changed(planned):
    add_dataset(planned, "farm", content="another")
    assert matching_plan(resolve(planned), REQUEST, plan_records(planned)) is None


def test_a_first_plan_is_for_the_first_dataset_with_a_train_split_or_else_the_first(run):
    context = resolve(run, "auto")
    with pytest.raises(DpclError, match="no dataset to plan for"):
        plan_request(context, {}, None, None)
    for name, split, source in (("a", "val", "a"), ("b", "val", "a"), ("c", "train", "c"), ("d", "train", "c")):
        add_dataset(run, name, split=split)
        assert plan_request(context, {}, None, None) == {"source": source}


@pytest.mark.parametrize(("overrides", "seconds"), [({}, 60), ({"seg.accumulate": 2}, 60), ({"seg.lr": 0.1}, None)])
def test_only_the_training_that_was_timed_is_held_to_the_budget(planned, overrides, seconds):
    assert budget_seconds(resolve(planned, overrides=overrides)) == seconds


@pytest.mark.parametrize(
    ("named", "overrides", "its_recipe", "its_settings", "inputs", "loosely", "exactly"),
    [
        ("mine", {}, MINE, {"ssdp.width": 8}, ["source"], True, True),
        ("mine", {}, MINE, {"ssdp.width": 2}, ["source"], True, False),  # made under it, with a --set
        ("mine", {}, OTHER, {"ssdp.width": 4}, ["source"], False, False),
        ("mine", {}, OTHER, {"ssdp.width": 8, "ssdp.lr": 0.1}, ["source"], True, False),
        ("mine", {}, Recipe("long", {"ssdp.steps": 9}), {"ssdp.width": 8, "ssdp.steps": 9}, ["source"], True, False),
        ("mine", {"ssdp.blocks": 1}, MINE, {"ssdp.width": 8}, ["source"], False, False),
        ("mine", {}, MINE, {}, ["imported"], True, True),
        (None, {}, OTHER, {"ssdp.width": 4}, ["source"], True, False),
    ],
)
def test_which_projector_suits(run, named, overrides, its_recipe, its_settings, inputs, loosely, exactly):
    context = resolve(run, named, {"seed": 0, **overrides})
    projector = add_version(run, "ssdp", its_recipe, its_settings, inputs)
    assert (suits(context, projector), suits(replace(context, is_exact=True), projector)) == (loosely, exactly)


@pytest.mark.parametrize(
    ("remembered", "named", "is_exact", "trained_under", "recipe"),
    [
        (MINE, None, False, OTHER, "other.yaml"),
        (MINE, None, False, PLAN, "auto.yaml"),
        (MINE, None, True, OTHER, "mine.yaml"),
        (MINE, None, True, PLAN, "mine.yaml"),
        (PLAN, "mine", False, OTHER, "mine.yaml"),
        (PLAN, "mine", False, PLAN, "mine.yaml"),
        (MINE, "auto", False, OTHER, "other.yaml"),
        (MINE, "auto", True, PLAN, "auto.yaml"),
        (MINE, "run/auto-2.yaml", False, PLAN, "auto.yaml"),
        (MINE, "run/auto-2.yaml", False, OTHER, "auto-2.yaml"),
    ],
)
def test_a_model_brings_its_recipe_unless_the_command_insists(
    planned, remembered, named, is_exact, trained_under, recipe
):
    planned.note("recipe", remembered.as_record())
    context = replace(resolve(planned, named), is_exact=is_exact)
    assert for_model(context, add_version(planned, "seg", trained_under)).recipe.name == recipe


@pytest.mark.parametrize(
    ("edited_to", "inputs", "overrides", "height"),
    [
        ("{seg.crop.height: 40, predict.height: 40}", ["source"], {}, 50),
        ("{seg.crop.height: 60, predict.height: 40}", ["source"], {}, 50),
        ("{seg.crop.height: 60, predict.height: 60}", ["source"], {}, 50),
        ("{seg.crop.height: 40, predict.height: 70}", ["source"], {}, 70),
        ("{seg.crop.height: 40, predict.height: null}", ["source"], {}, None),
        ("{seg.crop.height: 40, predict.height: 70}", ["source", "original"], {}, 50),  # from another run's plan
        ("{seg.crop.height: 40, predict.height: 40}", ["source"], {"predict.height": 40}, 40),
    ],
)
def test_a_plans_model_is_predicted_as_trained_unless_that_was_set_apart(planned, edited_to, inputs, overrides, height):
    segmenter = add_version(planned, "seg", PLAN, {"seg.crop.height": 50}, inputs)
    (planned.path / "auto.yaml").write_text(edited_to)
    assert for_model(resolve(planned, overrides=overrides), segmenter).settings.predict.height == height
