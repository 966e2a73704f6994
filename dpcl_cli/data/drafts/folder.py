"""A folder of drafts. It takes new frames, and never undoes what the user did to earlier ones."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, count
from pathlib import Path

import numpy as np

from dpcl_cli.data.annotations.draft_record import FILE_NAME, DraftRecord, Written, hash_pixels
from dpcl_cli.data.classes import Palette, class_name
from dpcl_cli.data.drafts.coco import Coco
from dpcl_cli.data.drafts.cvat import Cvat
from dpcl_cli.data.drafts.images import write_image
from dpcl_cli.data.drafts.labelme import LabelMe
from dpcl_cli.data.drafts.masks import Masks
from dpcl_cli.data.drafts.store import Draft, Store
from dpcl_cli.data.files.folders import IMAGE_SUFFIXES, list_folder, plain_name
from dpcl_cli.data.files.images import UnusableFile, read_image
from dpcl_cli.errors import DpclError
from dpcl_cli.progress import say
from dpcl_cli.runs.locks import Lock

STORES: dict[str, type[Store]] = {"labelme": LabelMe, "coco": Coco, "cvat": Cvat, "masks": Masks}
MAX_NAME_BYTES = 200


class DraftFolder:
    def __init__(self, record: DraftRecord) -> None:
        self.record, self.store = record, STORES[record.format](record)
        self.written: list[Path] = []
        self.kept: dict[Path, str] = {}
        """For each image whose draft was left as it is, "edited" or "deleted"."""
        folder = self.store.image_folder
        files = [name for name, _ in list_folder(folder)] if folder.is_dir() else []
        self._images = {_key(Path(file).stem): folder / file for file in files if file.lower().endswith(IMAGE_SUFFIXES)}
        self._recorded = {_key(name): written for name, written in record.drafts.items()}
        self._stored_before = self.store.stored()
        self._claimed: set[str] = set()
        self._waiting: list[tuple[Draft, Written]] = []

    def add(self, name: str, pixels: np.ndarray, label: np.ndarray, source: Path | None = None) -> tuple[Path, Path]:
        """Returns the draft's image and the file of its annotation. `source` is the file that the pixels came from."""
        name = self._claim(_usable(name), image_hash := hash_pixels(pixels))
        folder, image = self.store.image_folder, self._images.get(_key(name))
        if image is None and name in self.record.drafts:
            self.kept[image := folder / f"{name}.png"] = "deleted"
            return image, self.store.file(name)
        image = image or write_image(folder, name, pixels, source)
        content, annotation_hash, drawn = self.store.annotate(image, label)
        written = Written(name, image_hash, annotation_hash, hash_pixels(drawn))
        self._waiting.append((Draft(image, label.shape, content), written))
        if not self.store.HAS_ONE_FILE:
            self.save()
        return image, self.store.file(name)

    def handled_images(self) -> set[str]:
        """The hashes of the images whose draft the user has edited or deleted."""
        return {
            written.image
            for written in self.record.drafts.values()
            if self._stored_before(written.name) != written.annotation or _key(written.name) not in self._images
        }

    def save(self) -> None:
        """Compares with the files as they are now, since the user may be at work on them."""
        waiting, self._waiting = self._waiting, []
        stored, fresh = self.store.stored(), []
        for draft, written in waiting:
            earlier, present = self.record.drafts.get(written.name), stored(written.name)
            if present in (written.annotation, earlier.annotation if earlier else None):
                fresh.append((draft, written))
            else:
                self.kept[draft.image] = "edited" if present else "deleted"
        if fresh:
            self.store.save([draft for draft, _ in fresh])
            self.record.add([written for _, written in fresh])
            self.written += [draft.image for draft, _ in fresh]

    def _claim(self, wanted: str, image_hash: str) -> str:
        """The first name that is free, or that an earlier draft of this very image has."""
        names = chain([wanted], (f"{wanted}-{number}" for number in count(2)))
        claimed = next(filter(None, (self._name_for(name, image_hash) for name in names)))
        self._claimed.add(_key(claimed))
        return claimed

    def _name_for(self, name: str, image_hash: str) -> str | None:
        if (key := _key(name)) in self._claimed:
            return None
        if earlier := self._recorded.get(key):
            return earlier.name if earlier.image == image_hash else None
        if image := self._images.get(key):  # the user's, or left by a run that was killed
            return image.stem if _hash_of(image) == image_hash else None
        return None if self._stored_before(name) else name


@contextmanager
def open_drafts(folder: Path, format: str, palette: Palette) -> Iterator[DraftFolder]:
    """What was added is saved even if the work is interrupted."""
    _checked_record(folder, format, palette)  # before the lock leaves a file there
    with Lock(folder / f"{FILE_NAME}.lock", folder).held():
        record = _checked_record(folder, format, palette) or DraftRecord(folder, format, [], [])
        known = len(record.classes)
        if new := [palette.spellings.get(name, name) for name in palette.names[known:]]:
            record.classes, record.colors = record.classes + new, record.colors + palette.colors[known:].tolist()
            record.write()
        drafts = DraftFolder(record)
        drafts.store.write_lists()
        if new and record.drafts:
            say(
                f"The model now knows {', '.join(new)}. Add the new classes to the earlier drafts too, wherever they "
                "occur."
            )
        try:
            yield drafts
        finally:
            drafts.save()
            drafts.store.write_lists()


def _checked_record(folder: Path, format: str, palette: Palette) -> DraftRecord | None:
    cure = "Name a new folder with --out."
    if folder.is_file():
        raise DpclError(f"{folder} is a file. {cure}")
    if not (record := DraftRecord.read(folder)):
        if folder.is_dir() and list_folder(folder):
            raise DpclError(f"{folder} holds other files, which would be mixed up with the drafts. {cure}")
    elif record.format != format:
        raise DpclError(f"{folder} holds drafts written with --format {record.format}. {cure}")
    elif not _is_continued(Palette([*map(class_name, record.classes)]), palette):
        raise DpclError(f"{folder} holds the drafts of a model with other classes. {cure}")
    return record


def _is_continued(drafted: Palette, palette: Palette) -> bool:
    """Fine-tuning adds classes after the known ones. A new background would change what earlier drafts mean."""
    known = [*map(class_name, palette.names[: len(drafted.names)])]
    return known == drafted.names and palette.background == drafted.background


def _usable(name: str) -> str:
    """As a file's name on any system, as text in XML, and as a line of a list."""
    printable = "".join(character if character.isprintable() else "_" for character in plain_name(name))
    short = printable.encode()[-MAX_NAME_BYTES:].decode(errors="ignore")
    return re.sub(r'[\\/:*?"<>|#]', "_", short).strip(". ") or "image"


def _key(name: str) -> str:
    return plain_name(name).casefold()  # some file systems ignore case


def _hash_of(image: Path) -> str | None:
    try:
        return hash_pixels(read_image(image))
    except UnusableFile:
        return None
