"""The authors' files as ordinary versions."""

import hashlib
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from dpcl_cli.config import Seg, Ssdp
from dpcl_cli.data.classes import CITYSCAPES_CLASSES
from dpcl_cli.engine.weights.checkpoints import serialise_tensors
from dpcl_cli.engine.weights.foreign_files import load_fitting, read_foreign, tensors_in
from dpcl_cli.engine.weights.networks import build_projector, build_segmenter, build_trunk
from dpcl_cli.errors import DpclError
from dpcl_cli.method.prototypes import FAST_UPDATES
from dpcl_cli.method.style import Style
from dpcl_cli.models.release_layout import release_backbone, rename_projector, rename_segmenter
from dpcl_cli.recipes import DEFAULTS, Values
from dpcl_cli.runs.files import write_bytes
from dpcl_cli.runs.versions import CENTRES, WEIGHTS, Inputs, Version
from dpcl_cli.settings.context import Context
from dpcl_cli.stages.versions.producing import Outcome, produce

STYLE_CHANNELS = 128
CURE = "Pass the projector file or a full checkpoint of the authors' code."


def import_checkpoint(
    context: Context, file: Path, mean_centres: Path | None, variance_centres: Path | None
) -> dict[str, Any]:
    """Everything is read and checked before anything is written."""
    content = read_foreign(file)
    full = isinstance(content, dict) and "state_dict" in content
    projector = build_projector(Ssdp())
    tensors = rename_projector(tensors_in(content.get("model_transfer") if full else content))
    load_fitting(projector, tensors, f"{file} holds no projector of the paper's design", CURE)
    segmenter = _read_segmenter(file, content) if full else None
    centres = _read_centres(mean_centres, variance_centres)

    def store(
        stage: str, origin: Path, state: dict[str, Tensor], identity: Values, inputs: Inputs, **result: Any
    ) -> Version:
        name, payload = CENTRES if stage == "styles" else WEIGHTS, serialise_tensors(state)

        def work(version: Version) -> Outcome:
            write_bytes(version.path / name, payload)
            return Outcome(result, (name,))

        imported = {"file": origin.name, "hash": hashlib.sha256(payload).hexdigest()}
        identity = {key: value for key, value in identity.items() if value != DEFAULTS[key]}
        return produce(context, stage, identity, {**inputs, "imported": imported}, work)

    versions = [store("ssdp", file, projector.state_dict(), {}, {})]
    on_projector = {"ssdp": versions[0].reference}
    if centres and mean_centres:
        count = len(centres.mean)
        versions.append(
            store("styles", mean_centres, centres._asdict(), {"styles.clusters": count}, on_projector, clusters=count)
        )
    if segmenter:
        backbone, state = segmenter
        versions.append(store("seg", file, state, {"seg.backbone": backbone}, on_projector, classes=CITYSCAPES_CLASSES))
    return {version.stage: {"version": version.name, "path": str(version.path)} for version in versions}


def _read_segmenter(file: Path, content: dict[str, Any]) -> tuple[str, dict[str, Tensor]]:
    tensors = tensors_in(content["state_dict"])
    backbone, prototypes = release_backbone(tensors), content.get("class_prototype")
    if backbone is None or not isinstance(prototypes, Tensor):
        raise DpclError(f"{file} lacks a segmenter on one of the paper's backbones, or its class_prototype. {CURE}")
    settings = Seg(backbone=backbone)
    network = build_segmenter(build_trunk(settings, False), settings, len(CITYSCAPES_CLASSES), projected=True)
    own = {
        "input_gain": network.input_gain,
        "input_offset": network.input_offset,
        "prototypes": prototypes,
        "prototype_batches": torch.full_like(network.prototype_batches, FAST_UPDATES + 1),
    }
    load_fitting(network, rename_segmenter(tensors, backbone) | own, f"{file} does not fit {backbone}", CURE)
    return backbone, network.state_dict()


def _read_centres(mean_file: Path | None, variance_file: Path | None) -> Style | None:
    if mean_file is None and variance_file is None:
        return None
    if mean_file is None or variance_file is None:
        raise DpclError("Style centres come as two files. Give both --mean-centres and --variance-centres, or neither.")

    def read(file: Path) -> Tensor:
        rows = read_foreign(file)
        if not isinstance(rows, Tensor) or rows.shape[1:].numel() != STYLE_CHANNELS or not rows.isfinite().all():
            raise DpclError(
                f"{file} is not a q×{STYLE_CHANNELS} tensor of finite values. Pass the authors' file of centres."
            )
        return rows.detach().flatten(1).float()

    centres = Style(read(mean_file), read(variance_file))
    if (centres.variance < 0).any():
        raise DpclError(f"{variance_file} has negative values, so it holds no variances. Are the two files swapped?")
    return centres
