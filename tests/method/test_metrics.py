import copy

import numpy as np
import pytest
from PIL import Image
from sklearn.metrics import confusion_matrix as sklearn_confusion

from dpcl_cli.method.metrics import class_iou, confusion_matrix
from tests.conftest import TINY
from tests.data.miniatures import write_cityscapes


@pytest.mark.parametrize("class_count", [2, 19, 255])
def test_confusion_equals_scikit_learns(class_count):
    rng = np.random.default_rng(class_count)
    truth = rng.choice([*range(class_count), 255], 5000).astype(np.uint8)
    predicted = rng.integers(class_count, size=5000, dtype=np.uint8)
    expected = sklearn_confusion(truth, predicted, labels=range(class_count))
    np.testing.assert_array_equal(confusion_matrix(truth, predicted, class_count), expected)


def test_a_class_predicted_but_absent_scores_zero_and_one_in_neither_is_left_out():
    assert class_iou(np.array([[3, 1, 0], [0, 0, 0], [0, 0, 0]])) == [75, 0, None]


def test_evaluate_equals_cityscapesscripts_on_the_files_that_predict_writes(dpcl, tmp_path, monkeypatch):
    from cityscapesscripts.evaluation import evalPixelLevelSemanticLabeling as official

    monkeypatch.setattr(
        np, "in1d", lambda values, *rest, **more: np.isin(np.ravel(values), *rest, **more), raising=False
    )
    root = write_cityscapes(tmp_path / "cityscapes")
    dpcl("prepare", "cityscapes", root, "--recipe", TINY)
    dpcl("train-seg", "--ssdp", "none", "--steps", 25, "--set", "seg.lr=0.05")
    ours = dpcl("evaluate")["targets"]["cityscapes"]
    predictions = [image["output"] for image in dpcl("predict", root / "leftImg8bit/val", "--label-ids")["images"]]
    assert len(np.unique(Image.open(predictions[0]))) > 3

    options = copy.copy(official.args)
    options.evalInstLevelScore, options.quiet, options.exportFile = False, True, str(tmp_path / "official.json")
    truths = sorted(str(file) for file in root.glob("gtFine/val/*/*_labelIds.png"))
    expected = official.evaluateImgLists(predictions, truths, options)
    assert 0 < ours["miou"] == pytest.approx(100 * expected["averageScoreClasses"], abs=1e-9)
    assert ours["iou"] == pytest.approx({name: 100 * expected["classScores"][name] for name in ours["iou"]}, abs=1e-9)
