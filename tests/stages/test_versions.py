"""Reuse, lineage and mixing of versions."""

import json
import shutil

import pytest

from dpcl_cli.data.prepared.dataset import Dataset
from dpcl_cli.runs.files import hash_file
from tests.conftest import TINY, Dpcl
from tests.data.miniatures import photo, save, write_folder


def contents(folder):
    return {file: hash_file(file) for file in folder.rglob("*") if file.is_file()}


def test_a_stage_runs_the_earlier_ones_that_it_lacks_and_says_so(prepared):
    result = prepared("evaluate")
    assert [word in prepared.said for word in ("train-seg first", "train-ssdp first", "cluster-styles first")] == [
        True
    ] * 3
    assert result["targets"]["town"]["images"] == 2
    record = json.loads((prepared.run / "seg/v1/stage.json").read_text())
    assert (record["state"], record["seed"], record["inputs"]["ssdp"]["version"]) == ("finished", 0, "v1")
    assert {"torch", "dpcl"} <= record["libraries"].keys()
    rows = [json.loads(line) for line in (prepared.run / "seg/v1/metrics.jsonl").read_text().splitlines()]
    assert [row["step"] for row in rows] == [1, 2, 3, 4]
    assert rows[0].keys() == {"step", "lr", "loss", "ce", "aux"}
    last = rows[-1]
    assert last["loss"] == pytest.approx(
        last["ce"] + 0.4 * last["aux"] + 5 * last["pp"] + last["pc"] + last["ic"] + last["div"]
    )
    assert last["val_miou"] == result["mean_miou"]
    assert list(prepared.run.glob("*/v1/samples/step-*.jpg"))


@pytest.mark.parametrize(
    "options",
    [
        (),
        ("--set", "runtime.workers=3"),
        ("--set", "runtime.cpu_kernels=false"),
        ("--set", "runtime.log_every=1", "--device", "auto"),
        ("--set", "tta.steps=3"),
        ("--steps", 4),
        ("--ssdp", "v1"),
    ],
)
def test_what_does_not_change_the_result_makes_no_new_version(trained, options):
    before = contents(trained.run / "seg")
    assert trained("train-seg", *options)["version"] == "v1"
    assert "up to date" in trained.said
    assert contents(trained.run / "seg") == before


@pytest.mark.parametrize("options", [("--steps", 1), ("--seed", 1), ("--ssdp", "none")])
def test_other_settings_or_inputs_make_the_next_version(trained, options):
    assert trained("train-seg", *options)["version"] == "v2"
    assert trained("train-seg")["version"] == "v1"
    assert not (trained.run / "ssdp/v2").exists()


def test_a_segmenter_keeps_its_projector_and_a_new_one_takes_the_newest(trained):
    first = trained("evaluate")
    trained("train-ssdp", "--steps", 2, "--set", "ssdp.width=6")
    assert trained("evaluate") == first
    assert trained("train-seg")["inputs"]["ssdp"]["version"] == "v2"
    assert trained("evaluate", "--seg", "v1") == first
    assert "another projector" in trained.refuses("evaluate", "--seg", "v1", "--styles", "v2")


def test_a_recipe_with_another_projector_design_gets_its_own(trained, tmp_path):
    (tmp_path / "plain.yaml").write_text(f"extends: {TINY}\nssdp: {{restyle: false}}")
    assert trained("train-seg", "--recipe", "plain.yaml")["inputs"]["ssdp"]["version"] == "v2"
    assert not (trained.run / "styles/v2").exists()
    assert trained("status")["recipe"] == "plain.yaml"


def test_new_centres_serve_a_segmenter_without_retraining(trained):
    assert trained("cluster-styles", "--clusters", 3)["clusters"] == 3
    trained("evaluate")
    assert trained("status")["versions"][-1]["inputs"]["styles"] == "v2"
    assert trained("train-seg")["version"] == "v1"


def test_a_borrowed_projector_stays_when_its_run_is_gone(trained, tmp_path):
    other = Dpcl(tmp_path / "other")
    other("prepare", "folder", write_folder(tmp_path / "village", size=(40, 64)), "--recipe", TINY)
    other("train-ssdp", "--steps", 1)
    for _ in range(2):
        assert other("train-seg", "--ssdp", "run:v1")["inputs"]["ssdp"]["version"] == "v2"
    assert other("evaluate", "--seg", "run:v1")["seg"] == "v2"
    shutil.rmtree(trained.run)
    assert other("evaluate", "--seg", "v1")["targets"]["village"]["images"] == 2
    assert [entry["stage"] for entry in other("status")["versions"]].count("styles") == 1


def test_a_moved_run_predicts_and_projects_without_its_datasets(prepared, tmp_path):
    prepared("train-seg")
    image = save(tmp_path / "photo.png", photo(9))
    expected = [
        hash_file(tmp_path / prepared(command, image)["images"][0]["output"]) for command in ("predict", "project")
    ]
    shutil.rmtree(tmp_path / "town")
    moved = Dpcl(prepared.run.rename(tmp_path / "moved"))
    assert [
        hash_file(tmp_path / moved(c, image, "--out", "again")["images"][0]["output"]) for c in ("predict", "project")
    ] == expected


def test_a_moved_dataset_keeps_its_versions_and_a_changed_one_does_not(prepared, tmp_path):
    prepared("train-ssdp")
    moved = (tmp_path / "town").rename(tmp_path / "elsewhere")
    assert "dpcl prepare" in prepared.refuses("train-ssdp")
    prepared("prepare", "folder", moved, "--as", "town")
    assert prepared("train-ssdp")["version"] == "v1"
    save(moved / "images/train/00001.png", photo(7))
    assert "changed" in prepared.refuses("train-ssdp")
    prepared("prepare", "folder", moved, "--as", "town")
    assert prepared("train-ssdp")["version"] == "v2"


def test_status_leads_through_the_pipeline(prepared):
    commands = []
    for _ in range(4):
        commands.append(prepared("status")["next"])
        prepared(*commands[-1].split()[1:])
    assert commands == ["dpcl train-ssdp", "dpcl cluster-styles", "dpcl train-seg", "dpcl evaluate"]
    prepared("train-seg", "--steps", 2)
    assert "seg.steps=2" in prepared.invoke("status").stdout.split("compared with v1:")[1]


def test_run_skips_what_is_done(trained):
    assert trained("run")["versions"] == {"ssdp": "v1", "styles": "v1", "seg": "v1", "eval": "v1"}
    assert "Training" not in trained.said


def test_recipes_that_share_a_run_keep_their_own_segmenter_and_centres(trained, tmp_path):
    first = trained("run")
    (tmp_path / "other.yaml").write_text(f"extends: {TINY}\nseg: {{steps: 1}}\nstyles: {{clusters: 1}}")
    assert trained("run", "--recipe", "other.yaml")["versions"] == {
        "ssdp": "v1",
        "styles": "v2",
        "seg": "v2",
        "eval": "v2",
    }
    assert (
        trained("evaluate", "--seg", "v1")["version"]
        == trained("evaluate", "--recipe", TINY)["version"]
        == first["version"]
    )


def test_run_opens_and_checks_its_source_once(prepared, monkeypatch):
    checked, check = [], Dataset.check_unchanged
    monkeypatch.setattr(Dataset, "check_unchanged", lambda *call: checked.append(len(call[1])) or check(*call))
    prepared("run")
    assert checked == [sum(prepared("status")["datasets"]["town"]["splits"].values())]
