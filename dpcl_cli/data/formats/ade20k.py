"""mmsegmentation's two layouts. ADE20K's scene parsing set uses one of them."""

import re
from pathlib import Path

from dpcl_cli.data.annotations.class_lists import MAX_BYTES
from dpcl_cli.data.annotations.interface import Entry, Evidence, Export, Format
from dpcl_cli.data.annotations.patterns import files_in, holds, match
from dpcl_cli.data.classes import IGNORE, NO_CLASS, class_name
from dpcl_cli.data.description import Description
from dpcl_cli.errors import DpclError
from dpcl_cli.textfiles import plain_spaces, read_text

# The class's number, columns of statistics, and its name, which synonyms may follow.
_ROW = re.compile(r"""^[ \t"]*(\d{1,9})[\d.,;|\t "]*[,;|\t "]([^\W\d][^,;|"\t\n]*)""", re.MULTILINE)


def find(root: Path, description: Description) -> Export | None:
    for folders in (("img_dir", "ann_dir"), ("images", "annotations")):
        images, labels = (match(root, folder) for folder in folders)
        if not images or not holds(root, labels):
            continue
        if not (files := [root / name for name in files_in(root, "objectInfo150.txt|objectInfo150.csv")[-1:]]):
            return Export("mmsegmentation", root, images, labels)
        if not (rows := _ROW.findall(plain_spaces(read_text(files[0], MAX_BYTES)))):
            raise DpclError(f"{files[0]} lists no class. Unpack it again from the dataset's archive.")
        legend = [Entry(class_name(name), int(value)) for value, name in rows]
        legend += [Entry(NO_CLASS, 0), Entry(NO_CLASS, IGNORE)]
        return Export("ADE20K", root, images, labels, legend, files)
    return None


FORMAT = Format(Evidence.FOLDER_NAMES, find)
