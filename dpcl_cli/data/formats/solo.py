"""Unity Perception's SOLO: folders sequence.N, where each step's JSON names its images, masks and colours."""

from pathlib import Path
from typing import Any

from dpcl_cli.data.annotations.interface import NO_LABEL, Entry, Evidence, Export, Format, Pair
from dpcl_cli.data.annotations.patterns import SPLIT, folder_of, join, match, split_of
from dpcl_cli.data.annotations.shapes import malformed
from dpcl_cli.data.classes import BACKGROUND, class_name
from dpcl_cli.data.description import Description
from dpcl_cli.errors import DpclError
from dpcl_cli.textfiles import read_json_file

MAX_BYTES = 64 * 2**20
STEPS = "sequence.*/*.frame_data.json"


def find(root: Path, description: Description) -> Export | None:
    if not (parts := match(root, STEPS, f"{SPLIT}/{STEPS}")):
        return None
    pairs, skipped = [], {}
    names: dict[int, str] = {}
    for file in (path for part in parts for path in part.paths(root, (".json",))):
        try:
            with malformed(root / file):
                captures = [each for each in read_json_file(root / file, MAX_BYTES)["captures"] if each.get("filename")]
                frames = [_frame(capture, folder_of(file)) for capture in captures]
        except DpclError as error:
            skipped[file] = str(error)
            continue
        for image, mask, colors in frames:
            if mask is None:
                skipped[image] = NO_LABEL
                continue
            pairs.append(Pair(image, mask, split_of(image), origins=(file,)))
            for color, name in colors.items():
                if names.setdefault(color, name) != name:
                    raise DpclError(
                        f"#{color:06x} is {name} in {file}, but {names[color]} in an earlier file. "
                        "Keep only the sequences that use the same colours."
                    )
    if not pairs:
        raise DpclError(f"No step in {root} has a semantic segmentation. Add that labeler in Unity, and run it again.")
    names = {0: BACKGROUND} | dict(sorted(names.items(), key=lambda item: item[1]))  # what has no label is black
    legend = [Entry(name, color=color) for color, name in names.items()]
    folders = [part._replace(files=None) for part in parts]
    return Export("Unity SOLO", root, folders, folders, legend, pairs=pairs, skipped=skipped)


def _frame(capture: dict[str, Any], folder: str) -> tuple[str, str | None, dict[int, str]]:
    """A camera's image, its mask, and the classes of the mask's colours."""
    image = join(folder, capture["filename"])
    for annotation in capture.get("annotations", ()):
        if annotation["@type"].endswith("SemanticSegmentationAnnotation"):
            instances = annotation.get("instances", ())
            colors = {
                int.from_bytes(bytes(each["pixelValue"][:3])): class_name(each["labelName"]) for each in instances
            }
            return image, join(folder, annotation["filename"]), colors
    return image, None, {}


FORMAT = Format(Evidence.MASK_EXPORT, find)
