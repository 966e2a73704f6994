"""The warning that a score is inflated, because the model was trained on the same pictures."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

from dpcl_cli.data.prepared.dataset import Dataset, Frame, open_dataset
from dpcl_cli.data.related.leaks import describe_leaks, find_leaks
from dpcl_cli.errors import DpclError
from dpcl_cli.progress import say
from dpcl_cli.runs.lineage import Training
from dpcl_cli.runs.run import Run


def warn_of_leaks(run: Run, targets: Sequence[tuple[Dataset, list[Frame]]], trainings: Sequence[Training]) -> None:
    """Each target comes with the frames that are scored."""
    for source, trained in _trained_frames(run, trainings):
        sketches = [frame.sketch for frame in trained]
        for target, frames in targets:
            is_source = target.name == source
            if leaks := find_leaks([frame.sketch for frame in frames], sketches, is_source):
                cure = f"The model was trained on them in {source}. For a fair score, evaluate on other images"
                if is_source:
                    cure = "For a fair score, train on a split that keeps them together, or score another dataset"
                say(f"Warning: the score on {target.name} is inflated: {describe_leaks(leaks, len(frames))}. {cure}.")


def _trained_frames(run: Run, trainings: Sequence[Training]) -> Iterator[tuple[str, list[Frame]]]:
    for name in dict.fromkeys(source for source, _ in trainings):
        with suppress(DpclError):  # a segmenter from another run comes without its source
            splits = open_dataset(run, name).splits
            val = splits.get("val", [])
            prepared = [frame.image for frame in val]
            left_out = (set(prepared if held is None else held) for source, held in trainings if source == name)
            unseen = set.intersection(*left_out)
            yield name, [frame for frame in splits.get("train", []) + val if frame.image not in unseen]
