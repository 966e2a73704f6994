import csv
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from safetensors.torch import load_file
from sklearn.metrics import jaccard_score

from dpcl_cli.engine.inference import scoring
from tests.conftest import TINY
from tests.data import miniatures
from tests.data.miniatures import NAMES, photo, save, truth, write_folder


def test_the_papers_workflow_on_native_layouts(dpcl, tmp_path, monkeypatch):
    monkeypatch.setattr(scoring, "MAPILLARY_SIDE", 96)
    recipe = tmp_path / "small.yaml"
    recipe.write_text(f"extends: gtav-mobilenetv2\n{TINY.read_text()}")
    for kind in ("gtav", "cityscapes", "bdd", "mapillary"):
        dpcl("prepare", kind, getattr(miniatures, f"write_{kind}")(tmp_path / kind))
    dpcl("train-seg", "--backbone", "mobilenetv2", "--recipe", recipe, "--weights", "none")
    results = dpcl("evaluate", "--targets", "cityscapes,bdd,mapillary", "--tta", "c+e")
    assert Image.open(dpcl("project", save(Path("img.png"), photo(0)))["images"][0]["output"]).size == (80, 48)

    assert results["mean_miou"] == pytest.approx(np.mean([scores["miou"] for scores in results["targets"].values()]))
    assert results["paper"]["miou"] == {"cityscapes": 39.13, "bdd": 36.86, "mapillary": 41.83}
    assert "seg.steps" in results["paper"]["departures"] and "seg.lr" not in results["paper"]["departures"]
    assert "(paper 39.27)" in dpcl.invoke("evaluate", "--tta", "c+e").stdout
    assert "39.13" in Path(dpcl("report")["path"]).read_text()

    # The paper's protocol doubles these 48×80 frames to height 96, and keeps the middle 96 columns.
    full = dpcl("evaluate", "--targets", "mapillary", "--protocol", "full")
    for scores, columns, factor in ((results, slice(16, 64), 4), (full, slice(None), 1)):
        counts = sum(np.bincount(truth(number)[:, columns].ravel(), minlength=256)[:19] for number in (4, 5))
        assert np.sum(scores["targets"]["mapillary"]["confusion"], axis=1).tolist() == (factor * counts).tolist()


def test_synthia_also_gets_its_16_class_mean_and_acdc_its_conditions(trained, tmp_path):
    trained("prepare", "synthia", miniatures.write_synthia(tmp_path / "s"))
    trained("prepare", "acdc", miniatures.write_acdc(tmp_path / "a"))
    synthia, acdc = trained("evaluate", "--targets", "synthia,acdc")["targets"].values()
    kept = [score for name, score in synthia["iou"].items() if name not in ("terrain", "truck", "train")]
    assert (len(kept), synthia["miou_16"]) == (16, pytest.approx(np.mean(kept)))
    assert list(acdc["conditions"]) == ["fog", "night"]
    assert acdc["conditions"]["fog"] == trained("evaluate", "--targets", "acdc", "--limit", 1)["mean_miou"]


@pytest.mark.parametrize("options", [(), ("--tta", "c+e"), ("--set", "predict.flip=true")])
def test_predict_writes_the_very_prediction_that_evaluate_scores(trained, tmp_path, options):
    root = write_folder(tmp_path / "port", flat=True, description="eval_height: 64")
    trained("prepare", "folder", root)
    images = trained("predict", root / "images", *options)["images"]
    predicted, truths = np.stack([Image.open(image["output"]) for image in images]), np.stack([*map(truth, range(6))])

    ids = np.bincount(predicted.ravel(), minlength=19).argsort()[-12:]  # a barely trained model predicts few classes
    scored = [NAMES[index] for index in ids]
    (root / "dataset.yaml").write_text(f"eval_height: 64\nscore: {scored}")
    trained("prepare", "folder", root)
    result = trained("evaluate", "--targets", "port", *options)
    expected = 100 * jaccard_score(truths[truths != 255], predicted[truths != 255], labels=ids, average=None)
    assert expected.any()
    assert result["targets"]["port"]["iou"] == pytest.approx(
        dict.fromkeys(NAMES) | dict(zip(scored, expected, strict=True))
    )
    assert result["protocol"] == ("full" if "predict.flip=true" in options else "paper")


def test_own_classes_work_end_to_end_and_stay_text(dpcl, tmp_path):
    names = ["[bold]crop", "=field", "<i>weed"]
    for folder, classes in (("farm", names), ("turned", names[::-1])):
        for number, split in enumerate(["train"] * 3 + ["val"]):
            label = truth(number) % 3
            save(tmp_path / f"{folder}/images/{split}/{number}.png", photo(number))
            save(tmp_path / f"{folder}/labels/{split}/{number}.png", label if classes == names else 2 - label)
        (tmp_path / folder / "dataset.yaml").write_text(f"classes: {classes}")
        dpcl("prepare", "folder", tmp_path / folder, "--recipe", TINY)
    results = dpcl("run", "--targets", "farm,turned")
    assert results["targets"]["farm"]["confusion"] == results["targets"]["turned"]["confusion"]
    assert "[bold]crop" in dpcl.invoke("evaluate").stdout
    rows = list(csv.reader(Path(results["path"], "results.csv").read_text().splitlines()))
    assert [row[0] for row in rows[1:5]] == ["[bold]crop", "'=field", "<i>weed", "mIoU"]
    assert float(rows[4][1]) == results["targets"]["farm"]["miou"]

    dpcl("prepare", "folder", write_folder(tmp_path / "town"))
    dpcl.follows("evaluate", "--targets", "town")
    assert "'town' has classes that the model does not know: road" in dpcl.refusal
    assert dpcl("evaluate", "--targets", "town")["targets"].keys() == {"town"}
    assert "no label id" in dpcl.refuses("predict", tmp_path / "farm/images", "--label-ids")


def test_a_missing_target_is_refused_before_training(prepared):
    for command in ("run", "evaluate"):
        assert "dpcl prepare bdd PATH" in prepared.refuses(command, "--targets", "bdd")
    assert not (prepared.run / "ssdp").exists()


def test_the_table_of_modes_and_steps_agrees_with_evaluate(trained):
    rows = trained("tta", "--targets", "city", "--steps", 2, "--limit", 2)["results"]
    by_case = {(row["mode"], row["steps"]): row["mean_miou"] for row in rows}
    assert len(by_case) == 9
    for mode, steps in (("none", 0), ("c", 1), ("tent", 2)):
        result = trained("evaluate", "--tta", mode, "--limit", 2, "--set", f"tta.steps={steps or 1}")
        assert result["mean_miou"] == pytest.approx(by_case[mode, steps])


@pytest.mark.parametrize("recipe", ["gtav-dinov2", "gtav-dinov2-adapters"])
def test_the_dinov2_recipes_run_with_a_tiny_transformer_in_its_place(prepared, monkeypatch, recipe):
    import timm

    tiny = partial(timm.create_model, embed_dim=24, num_heads=2)
    monkeypatch.setattr(timm, "create_model", tiny)
    small = (
        "ssdp={steps: 1, frame_height: 32, frame_width: 32}",
        "seg={steps: 2, batch_size: 2, crop: {size: 42}, decoder_width: 8, contrast: {warmup_steps: 0}}",
    )
    options = [word for assignment in small for word in ("--set", assignment)]
    results = prepared(
        "run",
        "--recipe",
        recipe,
        "--source",
        "town",
        "--targets",
        "town",
        "--weights",
        "none",
        "--tta",
        "c+e",
        *options,
    )
    assert np.sum(results["targets"]["town"]["confusion"]) == sum(miniatures.class_pixels([4, 5]).values())
    biases = load_file(prepared.run / "seg/v1/weights.safetensors")  # they start at zero
    trained = [bool(biases[f"trunk.network.blocks.{block}.norm1.bias"].any()) for block in (7, 8)]
    assert trained == [False, recipe == "gtav-dinov2"]
