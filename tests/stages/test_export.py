import json
import shutil
import sys
from pathlib import Path

import numpy as np
import onnx
import onnx_ir
import onnxruntime
import pytest
import torch
from cityscapesscripts.helpers.labels import name2label
from sklearn.metrics import jaccard_score
from timm.layers import Conv2dSame
from torch import nn
from torch.fx.experimental.sym_node import SymNode

import dpcl_cli
from benchmarks.scenes import street_scene
from dpcl_cli.config import Predict, Seg
from dpcl_cli.data.files.images import resize_image
from dpcl_cli.data.prepared.dataset import open_dataset
from dpcl_cli.engine.hardware.compute import Compute
from dpcl_cli.engine.inference.predictor import Predictor, Projection
from dpcl_cli.engine.onnx import graph as onnx_graph
from dpcl_cli.engine.onnx import shortcuts
from dpcl_cli.engine.onnx.agreement import check_graph
from dpcl_cli.engine.onnx.traceable import resize_pixels
from dpcl_cli.engine.weights.networks import build_segmenter
from dpcl_cli.method.style import Style
from dpcl_cli.models.projectors import LiteProjector
from dpcl_cli.models.trunks import Trunk
from dpcl_cli.runs.run import Run
from dpcl_cli.settings.precedence import resolve
from dpcl_cli.stages.export.int8 import Calibration
from dpcl_cli.stages.model import choose_model
from tests.conftest import TINY, Dpcl
from tests.data.miniatures import photo, write_folder

pytestmark = pytest.mark.xdist_group("export")  # so that the slow exports are made once

VIEWS = ("--set", "predict.flip=true", "--set", "predict.height=45")


@pytest.fixture(scope="module")
def exported(trained_original, tmp_path_factory):
    """The run and the result of one real export, which is slow."""
    dpcl = Dpcl(shutil.copytree(trained_original, tmp_path_factory.mktemp("exported") / "run"))
    return dpcl, dpcl("export", *VIEWS, "--set", "tta.mode=c")


@pytest.fixture
def graph(exported, monkeypatch):
    """That export's file, which further exports now take for their own."""
    content = Path(exported[1]["path"]).read_bytes()
    monkeypatch.setattr(onnx_graph, "build_graph", lambda *_: onnx_ir.from_proto(onnx.load_from_string(content)))
    return content


class WindowedTrunk(Trunk):
    channels, low_stage, low_stride, window = (4, 4), 0, 4, 45

    def __init__(self):
        super().__init__()
        self.network = nn.Sequential(nn.Conv2d(3, 4, 5, 4, 2), Conv2dSame(4, 4, 3, 2, bias=False))

    def stages(self):
        return [[layer] for layer in self.network]


def windowed_predictor(centre_count=2, fuse=True):
    """Its first class wins everywhere. The black frame that is traced is nearest to the first centre."""
    torch.manual_seed(0)
    segmenter = build_segmenter(WindowedTrunk(), Seg(decoder_width=8), class_count=5, projected=True)
    segmenter.prototypes.normal_()
    segmenter.prototype_batches[:4] = 1
    segmenter.classifier.bias.data[0] = 100
    centres = Style(*torch.tensor([[-1, 0.2], [0.001, 0.3]])[:, :centre_count, None].repeat(1, 1, 3))
    projection = Projection(LiteProjector(2, 0).eval(), centres, Compute(torch.device("cpu")), 2**22)
    return Predictor(projection, segmenter, Predict(fuse=fuse), seed=0)


@pytest.fixture(scope="module")
def windowed_graph():
    return onnx_graph.serialise(onnx_graph.build_graph(windowed_predictor(), None, lambda: None))


def test_a_graph_for_tiles_resizes_by_a_factor():
    trunk = WindowedTrunk()
    trunk.window, trunk.strides = None, (4, 8)
    segmenter = build_segmenter(trunk, Seg(decoder="light", decoder_width=4), class_count=3, projected=False)
    projection = Projection(None, None, Compute(torch.device("cpu")), 2**22)
    predictor = Predictor(projection, segmenter, Predict(scale=0.7, height=16), seed=0)
    graph = onnx_graph.serialise(onnx_graph.build_graph(predictor, None, lambda: None))
    assert all(check.reaches(0.999) for check in check_graph(graph, predictor, [(45, 75), (5, 133)]))
    (probabilities,) = onnxruntime.InferenceSession(graph).run(["probabilities"], {"image": photo(0)[:40, :80]})
    assert probabilities.shape == (3, 28 // 4, 56 // 4)


def test_export_writes_one_checked_file_and_says_what_it_leaves_out(exported):
    dpcl, result = exported
    assert result["path"] == str(dpcl.run / "model.onnx")
    assert [file.name for file in dpcl.run.glob("*onnx*")] == ["model.onnx"]
    assert [(check["height"] % 2, check["width"] % 2) for check in result["checks"]] == [(0, 0), (1, 1)]
    assert all(check["agreement"] >= 0.999 for check in result["checks"])
    notice = dpcl.said.splitlines()[0]
    assert "leaves out test-time adaptation (c)" in notice
    assert "4,194,304 pixels" in notice


def test_the_file_describes_itself_and_not_the_installation(exported, graph):
    metadata = onnxruntime.InferenceSession(graph).get_modelmeta().custom_metadata_map
    entries = {key: json.loads(text) for key, text in metadata.items()}
    record = json.loads((exported[0].run / "seg/v1/stage.json").read_text())
    assert entries["classes"] == record["result"]["classes"]
    assert entries["colors"] == [list(name2label[name].color) for name in entries["classes"]]
    assert entries["lineage"]["ssdp"] == record["inputs"]["ssdp"]
    of_light_decoder = {"aspect_ratio": None, "edge_aware": False, "linear_share": 0.5}
    views = {"height": 45, "scale": None, "flip": True, "original_share": 0}
    assert entries["predict"] == {**views, "fuse": True, **of_light_decoder} and entries["bands"] is None
    assert str(Path(dpcl_cli.__file__).parent).encode() not in graph


@pytest.mark.parametrize("size", [(1, 1), (33, 47), (500, 3)])
def test_any_size_gives_class_ids_at_that_size(graph, size):
    image = np.zeros((*size, 3), np.uint8)
    classes, probabilities = onnxruntime.InferenceSession(graph).run(["classes", "probabilities"], {"image": image})
    assert (classes.shape, classes.dtype) == (size, np.uint8)
    np.testing.assert_allclose(probabilities.sum(0), 1, atol=1e-5)


@pytest.mark.parametrize(("out", "written"), [(".", "model.onnx"), ("new/street.onnx", "new/street.onnx")])
def test_out_is_a_folder_or_a_file(trained, graph, out, written):
    assert trained("export", *VIEWS, "--out", out)["path"] == str(Path(written))
    assert onnx.load(written).graph.node == onnx.load_from_string(graph).graph.node


def test_a_file_that_disagrees_replaces_nothing(trained, graph):
    (trained.run / "model.onnx").write_text("earlier")
    before = set(trained.run.iterdir())
    assert "must reach 99.9%" in trained.refuses("export", *VIEWS, "--set", "predict.fuse=false")
    assert set(trained.run.iterdir()) == before
    assert (trained.run / "model.onnx").read_text() == "earlier"


def test_a_failure_of_the_exporter_is_told_by_its_cause(trained, monkeypatch):
    def fail(*_):
        raise RuntimeError("A page of advice") from NotImplementedError("No such operator\nin this opset")

    monkeypatch.setattr(onnx_graph, "build_graph", fail)
    assert "seg/v1 cannot be exported (No such operator)" in trained.refuses("export")
    assert not (trained.run / "model.onnx").exists()


def test_weights_too_large_for_one_file_are_refused(trained, monkeypatch):
    monkeypatch.setattr("dpcl_cli.stages.export.MAX_FILE_BYTES", 2**20)
    assert "smaller --backbone" in trained.refuses("export")


def test_a_missing_extra_is_named(trained, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxscript", None)
    assert "'export' extra" in trained.refuses("export")


def test_the_graph_slides_windows_and_chooses_centres(windowed_graph):
    for check in check_graph(windowed_graph, windowed_predictor(), [(9, 5), (45, 45), (33, 47), (131, 200)]):
        assert check.probability_agreement > 0.99999, check


def test_tensorflows_padding_is_left_to_onnx_also_without_a_norm():
    with torch.no_grad():
        traced = torch.export.export(onnx_graph._Graph(windowed_predictor()).segmenter.trunk, (torch.ones(1, 3, 9, 9),))
    assert str(traced.graph).count("SAME_UPPER") == 1


class Pairs(nn.Module):
    def forward(self, x):
        return x[: x.shape[0] // 2 * 2].reshape(-1, 2).sum(1)


@pytest.mark.parametrize(
    "unfitting",
    [{}, {"torch.gone": {}}, {"torch.fx.experimental.sym_node:SymNode": {"_gt": lambda one, other: one.renamed}}],
    ids=["none", "a module is gone", "a method has changed"],
)
def test_the_tracer_does_without_shortcuts_that_do_not_fit(unfitting, monkeypatch):
    monkeypatch.setattr(shortcuts, "SHORTCUTS", shortcuts.SHORTCUTS | unfitting)
    monkeypatch.setattr(shortcuts, "shortcuts_work", shortcuts.shortcuts_work.__wrapped__)
    stock = dict(vars(SymNode))
    with shortcuts.without_proofs():
        assert (vars(SymNode) == stock) == bool(unfitting)
        traced = torch.export.export(Pairs(), (torch.ones(8),), dynamic_shapes=[{0: torch.export.Dim.DYNAMIC}])
    assert traced.module()(torch.arange(6.0)).tolist() == [1, 5, 9]
    assert vars(SymNode) == stock


@pytest.mark.parametrize("change", [{"centre_count": 1}, {"fuse": False}])
def test_the_check_fails_another_model_though_one_class_wins_everywhere(windowed_graph, change):
    (check,) = check_graph(windowed_graph, windowed_predictor(**change), [(40, 60)])
    assert check.agreement == 1
    assert not check.reaches(0.999)


@pytest.mark.parametrize("size", [(60, 90), (30, 45), (23, 34), (59, 88), (61, 92), (150, 225)])
def test_resizing_follows_opencv(size):
    pixels = np.random.default_rng(0).integers(0, 256, (60, 90, 3), np.uint8)
    difference = resize_pixels(torch.from_numpy(pixels).float(), *size).numpy().astype(int) - resize_image(pixels, size)
    assert np.abs(difference).max() <= 1
    assert np.mean(difference != 0) < (0.01 if size[0] <= 60 else 0.2)


def types_inside(model):
    """Of all tensors but the graph's input and outputs."""
    graph = onnx.shape_inference.infer_shapes(model).graph
    types = [each.type.tensor_type.elem_type for each in graph.value_info] + [
        each.data_type for each in graph.initializer
    ]
    return {onnx.TensorProto.DataType.Name(each) for each in types}


def test_no_byte_or_double_is_inside_the_graph(graph):
    assert types_inside(onnx.load_from_string(graph)) <= {"FLOAT", "INT64", "BOOL"}


def test_a_file_of_fixed_size_runs_in_openvino(trained, monkeypatch):
    for name in ("openvino.tools.ovc", "openvino_telemetry"):  # which would report each import over the network
        monkeypatch.setitem(sys.modules, name, None)
    import openvino

    path, image = trained("export", *VIEWS, "--size", "61x90")["path"], street_scene(0, (61, 90))[0]
    compiled = openvino.Core().compile_model(path, "CPU", {"INFERENCE_PRECISION_HINT": "f32"})
    assert [list(port.shape) for port in (*compiled.inputs, compiled.outputs[0])] == [[61, 90, 3], [61, 90]]
    model = dpcl_cli.open_run(trained.run).model(settings={"predict.flip": True, "predict.height": 45})
    assert (compiled(image)["classes"] == model.segment(image)).mean() > 0.995


def test_half_precision_halves_the_weights_and_keeps_the_interface(trained, graph):
    result = trained("export", *VIEWS, "--half")
    assert types_inside(onnx.load(result["path"])) <= {"FLOAT16", "FLOAT", "INT64", "BOOL"}
    assert result["bytes"] < 0.55 * len(graph) and result["precision"] == "fp16"
    outputs = onnxruntime.InferenceSession(result["path"]).run(None, {"image": np.zeros((9, 7, 3), np.uint8)})
    assert [output.dtype for output in outputs] == [np.uint8, np.float32]


def sklearns_miou(graph, dataset):
    session, frames = onnxruntime.InferenceSession(graph), dataset.scoring_frames()
    truth = np.stack([dataset.read_label(frame) for frame in frames])
    found = np.stack([session.run(["classes"], {"image": dataset.read_image(frame)})[0] for frame in frames])
    counted = truth < len(dataset.classes)
    return 100 * jaccard_score(truth[counted], found[counted], average="macro")


def test_int8_is_scored_on_the_source_and_refused_above_the_limit(trained, graph):
    assert "--max-loss" in trained.refuses("export", *VIEWS, "--int8", "--max-loss", -50)
    assert not (trained.run / "model.onnx").exists()
    result = trained("export", *VIEWS, "--int8", "--max-loss", 50)
    scores, types = result["int8"], types_inside(onnx.load(result["path"]))
    assert "INT8" in types and "UINT8" not in types and result["bytes"] < 0.4 * len(graph)
    assert scores["float_miou"] == pytest.approx(trained("evaluate", *VIEWS, "--targets", "town")["mean_miou"], abs=0.1)
    before, after = (sklearns_miou(each, open_dataset(Run(trained.run), "town")) for each in (graph, result["path"]))
    assert before != after
    assert (scores["miou"], scores["miou_loss"]) == pytest.approx((after, before - after), abs=1e-4)


def test_int8_is_calibrated_on_the_frames_that_the_model_trained_on(dpcl, tmp_path):
    folder = write_folder(tmp_path / "farm", splits={"train": range(4), "test": range(4, 7)})
    dpcl("prepare", "folder", folder, "--recipe", TINY)
    dpcl("train-seg", "--ssdp", "none", "--steps", 1, "--set", "val_share=0.25")
    calibration = Calibration.of(choose_model(resolve(Run(dpcl.run))), None)
    assert (len(calibration.training), len(calibration.scored)) == (3, 1)
    used = {folder / frame.image for frame in calibration.training + calibration.scored}
    assert used == set(folder.glob("images/train/*"))


@pytest.mark.parametrize("options", [("--size", "512"), ("--size", "0x5"), ("--size", "9000x9"), ("--half", "--int8")])
def test_impossible_options_are_refused(trained, options):
    assert options[0] in trained.refuses("export", *options)
