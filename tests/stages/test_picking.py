"""predict --pick."""

import json
from pathlib import Path

import numpy as np
import pytest

from dpcl_cli.engine.inference.probabilities import Prediction
from dpcl_cli.stages.media import selection
from dpcl_cli.stages.media.selection import most_useful, sketch
from tests.data.miniatures import photo, save
from tests.stages.test_images import pixels_of
from tests.stages.test_videos import FRAMES, write_clip


def test_only_the_picked_images_are_written_as_they_would_be_without_picking(trained):
    for number in range(5):
        save(Path(f"in/{number}.png"), photo(number))
    Path("in/broken.png").touch()
    result = json.loads(trained.invoke("predict", "in", "--pick", 2, "--json").stdout)
    written = {Path(image[role]): None for image in result["images"] for role in ("output", "overlay")}
    assert len(written) == 4 and {*Path("predictions").iterdir()} == {*written, Path(result["table"])}
    assert [Path(failure["input"]).name for failure in result["failed"]] == ["broken.png"]
    assert trained("predict", *(image["input"] for image in result["images"]))["images"] == result["images"]


def test_a_frame_picked_from_a_video_is_written_as_an_image(trained):
    write_clip("in/drive.mkv", codec="ffv1", form="bgr0")
    arguments = ["predict", "in", "--pick", 3, "--every", 2, "--out", "in/picked"]
    result = trained(*arguments)
    assert (len(result["images"]), result["videos"]) == (3, [])
    for image in result["images"]:
        assert Path(image["video"]) == Path("in/drive.mkv") and image["frame"] % 2 == 0
        assert Path(image["input"]) == Path(f"in/picked/drive.{image['frame']:06d}.png")
        np.testing.assert_array_equal(pixels_of(image["input"]), FRAMES[image["frame"]])
    assert trained(*arguments) == result


def scene(seed):
    return np.random.default_rng(seed).integers(30, 220, (4, 4, 3), np.uint8).repeat(16, 0).repeat(16, 1)


def sketched(pixels, confidence, classes=(0,)):
    labels = np.resize(np.array(classes, np.uint8), (64, 64))
    return sketch(pixels, Prediction(labels, np.full((64, 64), confidence, np.float32)), 3)


def picks(sketches, count, videos=None):
    return sorted(most_useful(sketches, videos or [None] * len(sketches), count))


@pytest.mark.parametrize("references", [1024, 8])
def test_of_unlike_frames_the_unsure_are_picked(monkeypatch, references):
    monkeypatch.setattr(selection, "REFERENCE_FRAMES", references)
    assert picks([sketched(scene(seed), 0.5 if seed in (3, 7) else 0.95) for seed in range(20)], 2) == [3, 7]


def test_of_equally_unsure_frames_the_one_with_more_classes_is_picked():
    assert picks([sketched(scene(seed), 0.8, (0, 1, 2) if seed == 4 else (0,)) for seed in range(9)], 1) == [4]


def test_each_look_gets_a_frame():
    frames = [scene(number // 6) // 4 * 3 + scene(10 + number) // 4 for number in range(18)]
    sketches = [sketched(frame, 0.8 + number / 1000) for number, frame in enumerate(frames)]
    assert [index // 6 for index in picks(sketches, 3)] == [0, 1, 2]


def test_near_copies_and_blank_frames_are_the_last_resort():
    noise, stamped = np.random.default_rng(0).integers(0, 5, (64, 64, 3), np.uint8), np.zeros((64, 64, 3), np.uint8)
    stamped[:3, :20] = 255
    blank = [sketched(frame, 0.34) for frame in (noise, stamped, np.full((64, 64, 3), (0, 0, 255), np.uint8))]
    copies = [sketched(frame, 0.4) for frame in (scene(0), scene(0), scene(0) + noise + 20, np.roll(scene(0), 1, 1))]
    sketches = [*blank, *copies, sketched(scene(1), 0.999), sketched(scene(2), 1)]
    first, *others = picks(sketches, 3)
    assert 3 <= first <= 6 and others == [7, 8]
    assert picks(sketches, 6) == [3, 4, 5, 6, 7, 8]
    assert len(picks(blank, 2)) == 2 and picks(blank, 5) == [0, 1, 2] and picks([], 1) == []


def test_neighbours_in_one_video_are_not_both_picked():
    sketches = [sketched(scene(seed), 0.5 if seed in (7, 8) else 0.95) for seed in range(16)]
    assert picks(sketches, 2, [Path("a")] * 8 + [Path("b")] * 8) == [7, 8]
    first, second = picks(sketches, 2, [Path("a")] * 16)
    assert second - first > 2 and {first, second} & {7, 8}
