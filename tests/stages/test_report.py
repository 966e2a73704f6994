import base64
import html
import io
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from dpcl_cli.data.classes import class_colors
from dpcl_cli.data.files.pictures import write_picture
from dpcl_cli.runs.files import read_json, write_json
from dpcl_cli.runs.run import Run
from dpcl_cli.runs.versions import claim
from dpcl_cli.stages.report import report
from dpcl_cli.stages.report.confusion import confusion
from dpcl_cli.stages.report.curves import MAX_POINTS, thin


@pytest.fixture
def run(tmp_path):
    run = Run(tmp_path / "run")
    run.create()
    return run


def add(run, stage, settings=None, inputs=None, result=None, finish=True):
    with claim(run, stage, settings or {}, inputs or {}) as version:
        if finish:
            write_json(version.path / "content", str(version))
            version.finish(result or {}, "content")
    return version


def add_evaluation(run, seg, name="city", classes=("road", "car"), kind="folder", paper=None, seed=0):
    inputs = {"seg": seg.reference, f"target:{name}": {"dataset": name, "kind": kind, "hash": ""}}
    target = {
        "miou": 40.0 + seed,
        "iou": {name: 30.0 + index for index, name in enumerate(classes)},
        "images": 7,
        "class_count": len(classes),
        "confusion": (np.eye(len(classes), dtype=int) * 50 + 1).tolist(),
        "samples": [{"image": f"{name}.png", "reason": "worst", "accuracy": 12.3, "picture": "0.png"}],
    }
    scores = {"seg": seg.name, "protocol": "full", "tta": "none", "classes": classes, "paper": paper}
    with claim(run, "eval", {"seed": seed}, inputs) as version:
        write_picture(version.path / "0.png", np.tile(class_colors(classes)[None], (8, 4, 1)))
        write_json(version.path / "results.json", {**scores, "targets": {name: target}, "mean_miou": target["miou"]})
        version.finish({}, "results.json")
    return version


def page_of(run):
    return Path(report(run, None)["path"]).read_text(encoding="utf-8")


def text_of(page):
    return " ".join(html.unescape(re.sub(r"<style>.*?</style>|<[^>]*>", " ", page, flags=re.DOTALL)).split())


def pictures(page, subtype):
    return [base64.b64decode(data) for data in re.findall(f'"data:image/{re.escape(subtype)};base64,(.*?)"', page)]


def test_the_page_agrees_with_the_run(trained, tmp_path):
    results, adaptation = trained("evaluate"), trained("tta", "--targets", "city", "--mode", "e", "--limit", "1")
    page = Path(trained("report")["path"]).read_text(encoding="utf-8")
    text, city = text_of(page), results["targets"]["city"]

    assert f"city {city['miou']:.2f} {city['class_count']} classes · 5 images" in text
    assert "eval/v1: seg/v1 · paper protocol · no adaptation" in text
    assert " ".join(f"{name} {'–' if iou is None else f'{iou:.2f}'}" for name, iou in city["iou"].items()) in text
    for row in adaptation["results"]:
        assert f"{row['mode']} {row['steps']} {row['miou']['city']:.2f} {row['class_count']['city']} classes" in text
    for sample in city["samples"]:
        assert (f"among the worst {sample['image']}" in text) == (sample["reason"] == "worst")
    styles = read_json(trained.run / "styles/v1/stage.json")["result"]
    assert all(", ".join(examples) in text for examples in styles["examples"])
    assert len(pictures(page, "jpeg")) == 2 * len(city["samples"]) + np.count_nonzero(styles["sizes"])
    assert text.count("Loss by step") == 2
    assert "Validation mIoU on the source" in text
    assert "how good the method is" not in text

    assert all(link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="(.*?)"', page))
    assert not re.search(r"<script|<link|url\(|@import", page)
    assert str(tmp_path.parent) not in page


def test_an_empty_run_needs_no_torch(run):
    code = (
        "import sys, pathlib; from dpcl_cli.runs.run import Run; from dpcl_cli.stages.report import report;"
        "report(Run(pathlib.Path(sys.argv[1])), None); sys.exit('torch' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, run.path], check=True)
    assert "This run is empty" in (run.path / "report.html").read_text(encoding="utf-8")


def test_out_is_a_file_or_a_folder(run, tmp_path):
    for out, written in ((tmp_path, tmp_path / "report.html"), (tmp_path / "new/a.html", tmp_path / "new/a.html")):
        assert report(run, out) == {"path": str(written)}
        assert written.is_file()


def test_a_missing_extra_is_named(dpcl, run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "pip install matplotlib" in dpcl.refuses("report")


def test_names_stay_text(run):
    name, classes = '<b id="x">$a$ 街', ("_<i>{{ 1 }}", "дорога & $x$", "items")
    run.note("recipe", {"name": name})
    seg = add(run, "seg", {"seg.backbone": name}, {"source": {"dataset": name, "hash": ""}})
    add_evaluation(run, seg, name, classes)
    page = page_of(run)
    assert '<b id="x">' not in page
    assert "_<i>" not in page
    assert f"recipe {name}" in text_of(page)
    assert f"IoU {name} {classes[0]} 30.00 {classes[1]} 31.00 items 32.00" in text_of(page)


def test_the_papers_figures_are_labelled(run):
    figures = {"miou": {"city": 44.87}, "mean_miou": None, "iou": {"city": {"road": 77.1, "car": 82.4}}}
    add_evaluation(run, add(run, "seg"), paper={**figures, "recipe": "gtav-resnet50", "departures": ["seg.steps"]})
    text = text_of(page_of(run))
    assert "road 30.00 the paper's: 77.10 car 31.00 the paper's: 82.40 mIoU 40.00 the paper's: 44.87" in text
    assert "differs from that recipe in seg.steps" in text


def test_a_model_trained_on_the_demo_is_a_demo_on_any_target(run):
    add_evaluation(run, add(run, "seg", inputs={"source": {"dataset": "demo", "kind": "demo", "hash": ""}}))
    text = text_of(page_of(run))
    assert "not how good the method is" in text
    assert "eval/v1 evaluation demo" in text


def test_versions_are_compared_by_what_differs(run):
    add(run, "seg", {"seg.steps": 9})
    add(run, "seg", {"seg.steps": 9, "seg.lr": 0.5})
    text = text_of(page_of(run))
    assert "seg.lr 0.5 0.001" in text
    assert "in all versions: seg.steps=9" in text


def test_unfinished_damaged_and_imported_versions(run):
    imported = {"imported": {"file": "theirs.pth", "hash": ""}}
    projector = {"ssdp": add(run, "ssdp", inputs=imported).reference}
    add(run, "styles", inputs=projector | imported, result={"clusters": 10})
    seg = add(run, "seg", inputs=projector | imported)
    unfinished = add(run, "seg", {"seg.lr": 0.5}, finish=False)
    (unfinished.path / "metrics.jsonl").write_text('{"step": 1, "loss": 2}\n{"step": 2, "loss": NaN}\n{"st')
    (run.path / "seg/v3").mkdir()
    (add_evaluation(run, seg).path / "0.png").write_bytes(b"no picture")
    (add_evaluation(run, seg, seed=1).path / "results.json").write_text("{}")
    text = text_of(page_of(run))
    assert "seg/v3 damaged seg/v2 unfinished seg/v1" in text
    assert "seg.lr unknown 0.5 unknown" in text
    assert "eval/v2 evaluation damaged" in text
    assert "The newest evaluation, eval/v1" in text
    for phrase in ("Loss by step", "no training log", "no example images", "picture is missing", "imported theirs.pth"):
        assert phrase in text


def test_a_version_is_not_put_under_its_parents_successor(run):
    seg = add(run, "seg")
    add_evaluation(run, seg)
    assert "<ul>" in page_of(run)
    shutil.rmtree(seg.path)
    add(run, "seg", finish=False)
    assert "<ul>" not in page_of(run)


def test_many_evaluations_of_many_classes_stay_small(run):
    classes = [f"class {index}" for index in range(150)]
    segmenters = [add(run, "seg", {"seed": seed}) for seed in range(2)]
    for seed in range(30):
        add_evaluation(run, segmenters[seed % 2], classes=classes, seed=seed)
    page = page_of(run)
    _headline, *overview = re.findall(r"(\d+).00 150 classes", text_of(page))
    assert overview == [str(miou) for miou in range(69, 39, -1)]
    assert page.count('class="matrix"') == page.count("<figcaption>input (no projector)") == 2
    assert len(page) < 2_500_000
    truth = np.array(Image.open(io.BytesIO(pictures(page, "png")[-1])).convert("RGB"))
    assert (truth == class_colors(classes)).all()


def test_a_long_log_is_averaged_and_says_so(run):
    log = "".join(json.dumps({"step": step, "loss": step % 7}) + "\n" for step in range(120_000))
    (add(run, "ssdp").path / "metrics.jsonl").write_text(log)
    page = page_of(run)
    assert "each point averages up to 600 values" in page
    assert len(pictures(page, "svg+xml")[0]) < 30_000


def test_thinning_averages_and_keeps_the_end():
    steps = np.arange(MAX_POINTS + 1.0)
    thinned = thin(np.stack([steps, 2 * steps], axis=1)).tolist()
    assert thinned[:2] == [[0.5, 1], [2.5, 5]]
    assert thinned[-1] == [MAX_POINTS, 2 * MAX_POINTS]


def test_confusion_is_by_true_class_and_leaves_out_absent_ones():
    arranged = confusion([[6, 1, 0, 3], [1, 3, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]], list("abcd"))
    assert arranged.columns == ["a", "b", "d"]
    assert arranged.rows == {"a": [60, 10, 30], "b": [25, 75, 0]}
    assert arranged.mistakes == [("a", "d", 30), ("b", "a", 25), ("a", "b", 10)]
