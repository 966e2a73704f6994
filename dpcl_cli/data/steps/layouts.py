"""Where each kind of dataset keeps its images and labels."""

from dataclasses import dataclass, field

from dpcl_cli.data.annotations.patterns import SPLIT


@dataclass(frozen=True)
class Layout:
    """Folders are patterns in order of preference."""

    images: tuple[str, ...]
    labels: tuple[str, ...]
    nickname: str = ""  # in a path, it tells this dataset from neighbours of the same shape
    image_suffix: str = ""
    # What may follow the frame's name in a label's, in order of preference, and the encoding that this declares.
    label_suffixes: dict[str, str | None] = field(default_factory=lambda: {"": None, "_labelTrainIds": "train-ids"})
    usual_encoding: str | None = None
    splits: tuple[str, ...] = ()  # if given, the only ones with public labels
    grouped: bool = False  # by the first folder below the images


LAYOUTS = {
    "gtav": Layout(
        ("images", "*_images", f"{SPLIT}/images"),
        ("labels", "*_labels", f"{SPLIT}/labels"),
        nickname="gta",
        usual_encoding="label-ids",
    ),
    "cityscapes": Layout(
        ("leftImg8bit", "*_trainvaltest/leftImg8bit"),
        ("gtFine", "*_trainvaltest/gtFine"),
        nickname="cityscapes",
        image_suffix="_leftImg8bit",
        label_suffixes={"_gtFine_labelIds": "label-ids", "_gtFine_labelTrainIds": "train-ids"},
        splits=("train", "val"),
    ),
    "bdd": Layout(
        ("images/10k", "*/bdd100k/images/10k", "images/train|val|test"),
        ("labels/sem_seg/masks", "*/bdd100k/labels/sem_seg/masks", "labels/train|val"),
        nickname="bdd",
        label_suffixes={"_train_id": "train-ids", "": "train-ids"},
        splits=("train", "val"),
    ),
    "mapillary": Layout(
        (f"{SPLIT}/images",),
        (f"{SPLIT}/v1.2/labels", f"{SPLIT}/labels", f"{SPLIT}/v2.0/labels"),
        nickname="mapillary",
        usual_encoding="mapillary-ids",
        splits=("train", "val"),
    ),
    "synthia": Layout(
        ("RGB", f"{SPLIT}/RGB"),
        ("GT/LABELS", f"{SPLIT}/GT/LABELS"),
        nickname="synthia",
        usual_encoding="synthia-ids",
    ),
    "acdc": Layout(
        ("rgb_anon", "rgb_anon_*/rgb_anon"),
        ("gt", "gt_*/gt"),
        nickname="acdc",
        image_suffix="_rgb_anon",
        label_suffixes={"_gt_labelTrainIds": "train-ids", "_gt_labelIds": "label-ids"},
        splits=("train", "val"),
        grouped=True,
    ),
    "folder": Layout(("images", f"{SPLIT}/images"), ("labels", f"{SPLIT}/labels")),
}
