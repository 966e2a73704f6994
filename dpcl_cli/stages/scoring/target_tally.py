"""Scoring one target for a version: its confusion matrices, saved as it goes, and pictures of telling frames."""

import heapq
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from dpcl_cli.config import Tta
from dpcl_cli.data.files.images import read_image
from dpcl_cli.data.files.pictures import contact_sheet, write_picture
from dpcl_cli.data.prepared.dataset import Frame
from dpcl_cli.engine.hardware.world import World
from dpcl_cli.engine.inference.ensemble import Ensemble
from dpcl_cli.engine.inference.scoring import PANEL_TITLES, FrameScore, Target, score_frames
from dpcl_cli.progress import progress_bar, say
from dpcl_cli.runs.files import read_json, write_json
from dpcl_cli.runs.versions import CHECKPOINTS

SAVE_SECONDS = 5
TYPICAL_FRAMES, WORST_FRAMES, LEAST_SURE_FRAMES = 2, 3, 3


@dataclass(frozen=True)
class Tally:
    """Replaced whole after each frame, so that an interruption cannot leave it half updated."""

    by_group: dict[str, np.ndarray]
    """Variants × K × K for each group of frames; "" holds those of no group."""
    accuracies: tuple[float, ...]
    """Percent of labelled pixels right, for each frame so far."""
    confidences: tuple[float | None, ...]
    """None for a frame that an earlier release scored."""

    @property
    def confusions(self) -> np.ndarray:
        return np.sum(list(self.by_group.values()), axis=0)

    def plus(self, frame: Frame, score: FrameScore) -> "Tally":
        group, last = frame.group or "", score.confusions[-1]
        accuracy = 100 * float(last.trace() / last.sum()) if last.any() else 100.0
        by_group = {**self.by_group, group: self.by_group.get(group, 0) + score.confusions}
        return Tally(by_group, (*self.accuracies, accuracy), (*self.confidences, score.confidence))

    def least_sure(self) -> list[int]:
        known = ((confidence, index) for index, confidence in enumerate(self.confidences) if confidence is not None)
        return [index for _, index in heapq.nsmallest(LEAST_SURE_FRAMES, known)]

    def pictured(self, frame_count: int) -> dict[int, str]:
        """The frames to show, and why."""
        worst = np.argsort(self.accuracies, kind="stable")[:WORST_FRAMES].tolist()
        typical = [turn * frame_count // TYPICAL_FRAMES for turn in range(TYPICAL_FRAMES)]
        return dict.fromkeys([*typical, *self.least_sure()], "sample") | dict.fromkeys(worst, "worst")

    def save(self, path: Path) -> None:
        by_group = {group: confusions.tolist() for group, confusions in self.by_group.items()}
        write_json(path, {"by_group": by_group, "accuracies": self.accuracies, "confidences": self.confidences})

    @classmethod
    def load(cls, path: Path) -> "Tally":
        try:
            saved = read_json(path)
            by_group = {group: np.array(confusions, np.int64) for group, confusions in saved["by_group"].items()}
            accuracies = tuple(saved["accuracies"])
            return cls(by_group, accuracies, tuple(saved.get("confidences", [None] * len(accuracies))))
        except FileNotFoundError:
            pass
        except (ValueError, KeyError, TypeError):
            say(f"{path} is damaged, so scoring of that target starts again from its first image.")
        return cls({}, (), ())


def tally_target(
    ensemble: Ensemble, target: Target, frames: list[Frame], variants: list[Tta], world: World, folder: Path
) -> Tally:
    """Continues from what an earlier attempt saved in `folder`."""
    name = target.dataset.name
    progress, pictures = folder / CHECKPOINTS / f"{name}.json", folder / "samples" / name
    tally, saved_at = world.on_main(lambda: Tally.load(progress)), time.monotonic()
    if done := len(tally.accuracies):
        say(f"Resuming {name} after {done} of {len(frames)} images.")

    def record(index: int, score: FrameScore) -> None:
        nonlocal tally, saved_at
        updated = tally.plus(frames[index], score)
        if index in updated.pictured(len(frames)):
            write_picture(pictures / f"{index}.png", np.hstack(score.panels))
        tally = updated
        if time.monotonic() - saved_at > SAVE_SECONDS:
            tally.save(progress)
            saved_at = time.monotonic()

    try:
        with progress_bar(name, len(frames), "frame", done) as bar:
            for index, score in enumerate(score_frames(ensemble, target, frames[done:], variants, world), done):
                world.on_main(partial(record, index, score))
                bar.update()
    finally:
        if world.is_main and tally.accuracies:
            tally.save(progress)
    world.on_main(lambda: _gather_pictures(pictures, list(tally.pictured(len(frames)))))
    return world.on_main(lambda: tally)


def _gather_pictures(folder: Path, kept: list[int]) -> None:
    files = [folder / f"{index}.png" for index in kept]
    for displaced in set(folder.glob("*.png")) - set(files):
        displaced.unlink()
    rows = [np.hsplit(read_image(file), len(PANEL_TITLES)) for file in files if file.is_file()]
    write_picture(folder.with_name(f"{folder.name}.png"), contact_sheet(rows, PANEL_TITLES))
