"""A trained model as one ONNX file, kept only if it predicts what PyTorch does."""

import json
import sys
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch

from dpcl_cli import __version__
from dpcl_cli.data.files.depth import describe
from dpcl_cli.engine.inference.predictor import Predictor
from dpcl_cli.errors import DpclError, first_line, is_out_of_memory, require_extra
from dpcl_cli.progress import say
from dpcl_cli.runs.files import atomic_file
from dpcl_cli.stages.choosing.segmenter_version import TrainedModel, choose_model
from dpcl_cli.stages.shared.plan import Plan

FILE_NAME = "model.onnx"
CHECKED_SIZES = ((256, 512), (203, 331))
MAX_FILE_BYTES = 2**31  # protobuf's


def export(plan: Plan, out: Path | None, seg: str | None, styles: str | None) -> dict[str, Any]:
    require_extra("export", "Exporting", "onnx", "onnxruntime", "onnxscript")
    model = choose_model(plan, seg, styles)
    path = out or plan.run.path
    if path.is_dir():
        path /= FILE_NAME
    # The graph takes every image whole, so the predictor that it is compared with must too.
    predictor = replace(model, plan=model.plan.with_overrides({"predict.max_pixels": sys.maxsize})).predictor()
    _require_fit(predictor)
    with atomic_file(path) as file:  # opened first, so that a bad path is found before the long work
        say(f"Exporting {model.segmenter}. {_omissions(model)}")
        graph, checks = _checked_graph(model, predictor)
        file.write(graph)
    return {"path": str(path), "bytes": len(graph), "inputs": model.inputs, "checks": checks}


def _require_fit(predictor: Predictor) -> None:
    networks: list[torch.nn.Module | None] = [predictor.network, predictor.projection.projector]
    size = sum(weight.nbytes for network in networks if network is not None for weight in network.parameters())
    if size >= MAX_FILE_BYTES:
        raise DpclError(
            f"The weights take {size / 2**30:.1f} GiB, and one ONNX file holds 2. Train with a smaller --backbone."
        )


def _omissions(model: TrainedModel) -> str:
    settings = model.plan.settings
    adaptation = "" if settings.tta.mode == "none" else f"leaves out test-time adaptation ({settings.tta.mode}) and "
    return (
        f"Unlike `dpcl predict`, the file {adaptation}does not split "
        f"images of more than {settings.predict.max_pixels:,} pixels to save memory."
    )


def _checked_graph(model: TrainedModel, predictor: Predictor) -> tuple[bytes, list[dict[str, Any]]]:
    from dpcl_cli.engine.onnx.agreement import MIN_AGREEMENT, check_graph
    from dpcl_cli.engine.onnx.graph import build_graph

    cure = "Nothing was written. Upgrade torch, onnxscript and onnxruntime, or train with another --backbone."
    try:
        graph = build_graph(predictor, _metadata(model, predictor))
        checks = list(check_graph(graph, predictor, _checked_sizes(predictor)))
    except Exception as error:  # the exporter and onnxruntime have no common error class
        if is_out_of_memory(error):
            raise
        raise DpclError(f"{model.segmenter} cannot be exported ({_reason(error)}). {cure}") from None
    for check in checks:
        if not check.passed:
            raise DpclError(
                f"At {check.width}×{check.height}, the export agrees with PyTorch on {check.agreement:.3%} of pixels "
                f"and {check.probability_agreement:.3%} of the probability; both must reach {MIN_AGREEMENT:.1%}. {cure}"
            )
    return graph, [asdict(check) for check in checks]


def _checked_sizes(predictor: Predictor) -> list[tuple[int, int]]:
    """Large enough to be reduced to `predict.height`, and to need several of a transformer's windows."""
    margin = predictor.settings.height or predictor.network.trunk.tile // 2
    margin += margin % 2  # so that the odd size stays odd
    return [(height + margin, width + 2 * margin) for height, width in CHECKED_SIZES]


def _reason(error: BaseException) -> str:
    """The first line of the first cause, which the exporter wraps in a page of advice."""
    while error.__cause__:
        error = error.__cause__
    return first_line(error)


def _metadata(model: TrainedModel, predictor: Predictor) -> dict[str, str]:
    entries = {
        "classes": model.classes,
        "colors": model.palette.colors.tolist(),
        "deep_images": describe(model.depth),
        "lineage": {"dpcl": __version__, "recipe": model.plan.recipe.name, **model.inputs},
        "predict": predictor.settings.model_dump(exclude={"max_pixels"}),
    }
    return {key: json.dumps(value) for key, value in entries.items()}
