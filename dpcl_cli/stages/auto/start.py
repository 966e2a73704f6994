"""What a plan starts from: a source with a val split, and a backbone whose weights load."""

from contextlib import suppress
from pathlib import Path

from dpcl_cli.config import PAPER_BACKBONES
from dpcl_cli.data.prepared.dataset import open_dataset
from dpcl_cli.data.prepared.holdout import lacks_a_split
from dpcl_cli.data.prepared.sources import MIN_FRAMES_TO_HOLD_OUT
from dpcl_cli.engine.weights import dinov2
from dpcl_cli.engine.weights.networks import weights_file
from dpcl_cli.errors import DpclError
from dpcl_cli.models.trunks import Trunk
from dpcl_cli.stages.auto import rules
from dpcl_cli.stages.auto.draft import Draft
from dpcl_cli.stages.auto.rules import Choice
from dpcl_cli.stages.choosing.start_version import start_of
from dpcl_cli.stages.training.trunks import shared_trunk

# The backbones to try, cheapest first, for a weights file that is not DINOv2's.
KNOWN_BACKBONES = (
    "timm:tiny_vit_5m_224",
    "timm:tf_efficientnet_lite0",
    *PAPER_BACKBONES,
)


def choose_validation(draft: Draft, name: str) -> Draft:
    run, names = draft.base.run, name.split(",")
    reason = "the dataset to train on; use --source to choose another"
    draft = draft.choosing(Choice("source", name, reason, {"source": name}))
    datasets = (open_dataset(run, each) for each in names if each in run.datasets())
    if unsplit := list(filter(lacks_a_split, datasets)):
        share, reason = draft.values.get("val_share") or rules.VAL_SHARE, "the source has only one split"
        if len(names) > 1 or start_of(draft.context):
            reason = f"for a source with only one split and at least {MIN_FRAMES_TO_HOLD_OUT} images"
        if any(frame.family for dataset in unsplit for frames in dataset.splits.values() for frame in frames):
            reason += "; copies, variants and neighbouring video frames stay in the same split"
        return draft.choosing(Choice("validation", f"{share:.0%} of the images", reason, {"val_share": share}))
    return draft


def choose_backbone(draft: Draft, crop: Choice) -> tuple[Draft, Trunk]:
    """It is built for the likely `crop`, so that the trials need not build it again."""
    draft = draft.choosing(rules.backbone(is_pretrained(draft)))
    file = weights_file(draft.context.settings.seg)
    if file and "seg.backbone" not in draft.given:
        draft = _fitting(file, draft, crop)
    return draft, _trunk(draft, crop)


def is_pretrained(draft: Draft) -> bool:
    return draft.context.settings.seg.weights.lower() != "none"


def _fitting(file: Path, draft: Draft, crop: Choice) -> Draft:
    names = [own] if (own := dinov2.name_of(file)) else KNOWN_BACKBONES
    for name in names:
        draft = draft.choosing(Choice("backbone", name, "your weights fit this backbone", {"seg.backbone": name}))
        with suppress(DpclError):
            _trunk(draft, crop)
            return draft
    raise DpclError(f"{file} is damaged, or fits none of {', '.join(names)}. Name its backbone with --backbone.")


def _trunk(draft: Draft, crop: Choice) -> Trunk:
    return shared_trunk(draft.choosing(crop).context.with_overrides({"seg.decoder": "pyramid"}))
