"""A trained model as one ONNX file, kept only if it predicts what PyTorch does."""

import json
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from dpcl_cli import __version__
from dpcl_cli.data.files.depth import describe
from dpcl_cli.engine.inference.predictor import Predictor
from dpcl_cli.errors import DpclError, first_line, is_out_of_memory, require_extra
from dpcl_cli.progress import progress_bar, say
from dpcl_cli.runs.files import atomic_file
from dpcl_cli.settings.context import Context
from dpcl_cli.stages.choosing.segmenter_version import TrainedModel
from dpcl_cli.stages.model import choose_model

if TYPE_CHECKING:
    from dpcl_cli.engine.onnx.agreement import Check

FILE_NAME = "model.onnx"
CHECKED_SIZES = ((256, 512), (203, 331))
MAX_FILE_BYTES = 2**31  # protobuf's
MAX_SIDE = 8192
CURE = "Nothing was written. Upgrade torch, onnxscript and onnxruntime, or train with another --backbone."


def parse_size(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"\s*(\d{1,9})\s*[x×]\s*(\d{1,9})\s*", text.lower())
    if not match or not all(1 <= int(side) <= MAX_SIDE for side in match.groups()):
        raise DpclError(
            f"--size {text} is not a valid size. Give the height and the width, up to {MAX_SIDE:,}, as in 512x1024."
        )
    return int(match[1]), int(match[2])


def export(
    context: Context,
    out: Path | None,
    seg: str | None,
    styles: str | None,
    *,
    size: tuple[int, int] | None,
    precision: str,
    max_loss: float,
) -> dict[str, Any]:
    """`precision` is fp32, fp16 or int8, and `max_loss` the mIoU that int8 may cost."""
    require_extra("export", "Exporting", "onnx", "onnxruntime", "onnxscript")
    from dpcl_cli.engine.onnx import agreement, graph, narrowing
    from dpcl_cli.stages.export.int8 import Calibration

    model = choose_model(context, seg, styles)
    path = out or context.run.path
    if path.is_dir():
        path /= FILE_NAME
    as_in_predict = model.predictor()
    predictor = as_in_predict.without_windows()
    _require_fit(predictor)
    calibration = Calibration.of(model, size) if precision == "int8" else None
    sizes, frames = (
        [size] if size else _checked_sizes(predictor),
        calibration.training + calibration.scored if calibration else [],
    )
    result: dict[str, Any] = {"path": str(path), "precision": precision, "size": size, "inputs": model.inputs}
    say(f"Exporting {model.segmenter}. {_omissions(model, as_in_predict)}")
    # The file is opened first, so that a bad path is found before the long work.
    with atomic_file(path) as file, progress_bar("export", 3 + len(frames), "part") as bar, _explained(model):
        built = graph.build_graph(predictor, size, bar.update)
        built.metadata_props.update(_metadata(model, predictor, precision))
        if precision == "fp16":
            narrowing.to_half(built)
        content = graph.serialise(built)
        checks = list(agreement.check_graph(content, predictor, sizes))
        _require_agreement(checks, agreement.MIN_HALF_AGREEMENT if precision == "fp16" else agreement.MIN_AGREEMENT)
        bar.update()
        if calibration:
            in_float, content = content, graph.serialise(calibration.quantise(built, bar.update))
            result["int8"] = _require_small_loss(calibration.compare(in_float, content, bar.update), max_loss)
        file.write(content)
    return result | {"bytes": len(content), "checks": [asdict(check) for check in checks]}


def _require_fit(predictor: Predictor) -> None:
    networks: list[torch.nn.Module | None] = [predictor.network, predictor.projection.projector]
    size = sum(weight.nbytes for network in networks if network is not None for weight in network.parameters())
    if size >= MAX_FILE_BYTES:
        raise DpclError(
            f"The weights take {size / 2**30:.1f} GiB, but ONNX allows only 2 GiB. Train with a smaller --backbone."
        )


def _omissions(model: TrainedModel, predictor: Predictor) -> str:
    settings = model.context.settings
    adaptation = "" if settings.tta.mode == "none" else f"leaves out test-time adaptation ({settings.tta.mode}) and "
    limit = int(predictor.max_whole_pixels / (settings.predict.scale or 1) ** 2)
    cure = " Cut a larger scene into windows before you pass it in." if settings.predict.scale else ""
    return f"Unlike `dpcl predict`, the file {adaptation}does not split images of more than {limit:,} pixels.{cure}"


@contextmanager
def _explained(model: TrainedModel) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # the exporter and onnxruntime have no common error class
        if isinstance(error, DpclError | OSError) or is_out_of_memory(error):
            raise
        raise DpclError(f"{model.segmenter} cannot be exported ({_reason(error)}). {CURE}") from None


def _require_agreement(checks: list["Check"], share: float) -> None:
    for check in checks:
        if not check.reaches(share):
            cure = CURE if share > 0.99 else "Nothing was written. Leave out --half."
            raise DpclError(
                f"At {check.width}×{check.height}, the export agrees with PyTorch on {check.agreement:.3%} of pixels "
                f"and {check.probability_agreement:.3%} of the probability; both must reach {share:.1%}. {cure}"
            )


def _require_small_loss(scores: dict[str, Any], limit: float) -> dict[str, Any]:
    if not scores["miou_loss"] <= limit:
        raise DpclError(
            f"In int8, the mIoU on {scores['frames']} validation images of {scores['dataset']} falls from "
            f"{scores['float_miou']:.2f} to {scores['miou']:.2f}, by more than the limit of {limit:g}. Nothing was "
            f"written. Use --half instead, or accept the drop with --max-loss {math.ceil(scores['miou_loss'])}."
        )
    return scores


def _checked_sizes(predictor: Predictor) -> list[tuple[int, int]]:
    """Large enough to be reduced to `predict.height`, and to need several of a transformer's windows."""
    if scale := predictor.settings.scale:
        margin = predictor.network.trunk.tile // 2
        return [(int((height + margin) / scale), int((width + 2 * margin) / scale)) for height, width in CHECKED_SIZES]
    margin = predictor.settings.height or predictor.network.trunk.tile // 2
    margin += margin % 2  # so that the odd size stays odd
    return [(height + margin, width + 2 * margin) for height, width in CHECKED_SIZES]


def _reason(error: BaseException) -> str:
    """The first line of the first cause, which the exporter wraps in a page of advice."""
    while error.__cause__:
        error = error.__cause__
    return first_line(error)


def _metadata(model: TrainedModel, predictor: Predictor, precision: str) -> dict[str, str]:
    entries = {
        "bands": model.bands,
        "classes": model.classes,
        "colors": model.palette.colors.tolist(),
        "deep_images": describe(model.depth),
        "lineage": {"dpcl": __version__, "recipe": model.context.recipe.name, **model.inputs},
        "precision": precision,
        "predict": predictor.settings.model_dump(exclude={"max_pixels", "tiles", "bands"}),
    }
    return {key: json.dumps(value) for key, value in entries.items()}
