"""Files that say which frame is in which split: lists of names, and GTAV's split.mat."""

import io
import re
import zipfile
from collections.abc import Iterable
from pathlib import Path

from dpcl_cli.data.files.folders import list_folder
from dpcl_cli.errors import DpclError
from dpcl_cli.textfiles import plain_spaces, read_text

SPLIT_NAMES = {"train": "train", "training": "train", "test": "test", "testing": "test"}
SPLIT_NAMES |= {"val": "val", "valid": "val", "validation": "val"}
_LIST_NAME = rf"(?:(?:{{kind}}|split|{{kind}}_split)_)?(?:{'|'.join(SPLIT_NAMES)})\.txt"
_USUAL_FOLDERS = ("splits", "split", "split_data", "read_mapping")


def find_split_files(kind: str, folders: Iterable[Path]) -> list[Path]:
    """The split files in the first of `folders`, or of their usual subfolders, that has any."""
    patterns = [r"split\.mat", r"read_mapping\.zip"] if kind == "gtav" else []
    patterns.append(_LIST_NAME.format(kind="gta[v5]" if kind == "gtav" else kind))
    for folder in (top / inner for top in folders for inner in ("", *_USUAL_FOLDERS)):
        names = [name for name, is_folder in list_folder(folder) if not is_folder] if folder.is_dir() else []
        for pattern in patterns:
            if found := [folder / name for name in names if re.fullmatch(pattern, name, re.IGNORECASE)]:
                return found
    return []


def read_split_file(path: Path) -> dict[str, list[str]]:
    """The entries that a file gives for each split."""
    if not path.is_file():
        raise DpclError(f"The split file {path} does not exist. Check the path after --split-file.")
    if path.suffix.lower() in (".mat", ".zip"):
        return _read_matlab(path)
    splits = [SPLIT_NAMES[word] for word in re.findall("[a-z]+", path.stem.lower()) if word in SPLIT_NAMES]
    if len(set(splits)) != 1:
        raise DpclError(f"The name of {path} does not say which split it lists. Put train, val or test in the name.")
    lines = (line.strip() for line in plain_spaces(read_text(path)).split("\n"))
    return {splits[0]: [line for line in lines if line.strip(",;") and not line.startswith("#")]}


def _read_matlab(path: Path) -> dict[str, list[str]]:
    from scipy.io import loadmat  # slow to import, and needed for nothing else

    try:
        if path.suffix.lower() == ".zip":
            with zipfile.ZipFile(path) as archive:
                content = archive.read(next(name for name in archive.namelist() if Path(name).name == "split.mat"))
        else:
            content = path.read_bytes()
        tables = loadmat(io.BytesIO(content))
        splits = {split: tables[f"{split}Ids"] for split in ("train", "val", "test")}
        return {split: [str(int(number)) for number in ids.ravel()] for split, ids in splits.items()}
    except Exception:  # SciPy's reader has no single type of error
        raise DpclError(
            f"Cannot read trainIds, valIds and testIds from {path}. Use the split.mat in GTAV's read_mapping.zip."
        ) from None
