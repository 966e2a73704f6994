import itertools
from types import SimpleNamespace

import numpy as np
import pytest

from dpcl_cli.config import Geometric, Seg
from dpcl_cli.data.prepared.dataset import Dataset, open_dataset
from dpcl_cli.data.sampling.samples import SegmenterSamples
from dpcl_cli.engine.training import step_cost
from dpcl_cli.runs.run import Run
from dpcl_cli.settings.precedence import resolve
from dpcl_cli.stages.source import open_sources
from dpcl_cli.stages.training.trials import try_stage
from tests.conftest import TINY
from tests.data.miniatures import write_folder

CROP = Geometric(size=48, height=70, min_scale=0.6, max_scale=1.2)


@pytest.fixture
def photos(dpcl, tmp_path):
    """Three frames, which shrink to a fourth."""
    folder = write_folder(tmp_path / "photos", splits={"train": range(3), "val": [3]}, size=(401, 603))
    dpcl("prepare", "folder", folder, "--recipe", TINY)
    return open_dataset(Run(dpcl.run), "photos")


@pytest.fixture
def decoded(monkeypatch):
    frames, read = [], Dataset.read_image

    def read_image(dataset, frame):
        frames.append(frame.image)
        return read(dataset, frame)

    monkeypatch.setattr(Dataset, "read_image", read_image)
    return frames


def samples_of(dataset, reduce=True, cache_bytes=1e9, crop=CROP):
    settings = Seg(crop=crop, reduce_frames=reduce, augment=False)
    return list(map(SegmenterSamples(dataset, settings, 0, [0], cache_bytes=cache_bytes), range(12)))


def test_the_crops_show_what_those_of_the_whole_frames_do(photos):
    for whole, reduced in zip(samples_of(photos, reduce=False), samples_of(photos), strict=True):
        assert (whole["label"] == reduced["label"]).mean() > 0.9
        assert np.abs(whole["clean"].astype(int) - reduced["clean"]).mean() < 4


def test_each_frame_is_decoded_once_and_the_samples_do_not_depend_on_what_is_kept(photos, decoded):
    first, again = samples_of(photos), samples_of(photos)
    assert len(decoded) == 3
    files = sorted(photos.run.path.rglob("*.npy"))
    assert {np.load(file).shape[:2] for file in files} == {(101, 151)}
    files[0].write_bytes(files[0].read_bytes()[:999])
    mended, with_room_for_one = samples_of(photos), samples_of(photos, cache_bytes=1e5)
    assert len(list(photos.run.path.rglob("*.npy"))) == 2
    for other in (again, mended, with_room_for_one):
        np.testing.assert_equal(other, first)


def test_frames_that_cannot_shrink_give_the_very_same_samples(photos):
    crop = Geometric(size=48, height=200)
    np.testing.assert_equal(samples_of(photos, crop=crop), samples_of(photos, reduce=False, crop=crop))


def test_a_trial_times_the_loader_as_it_will_be_once_the_frames_are_reduced(photos, decoded, monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(step_cost, "MAX_STEPS", 1)
    monkeypatch.setattr(step_cost, "time", SimpleNamespace(perf_counter=lambda: len(decoded) + next(ticks) / 1000))
    options = {"seg.reduce_frames": True, "seg.crop.height": 70, "seg.ssdp": "none"}
    context = resolve(photos.run, None, options)
    assert try_stage(context, open_sources(context), "seg", 1).loader_steps_per_second > 100 and decoded
