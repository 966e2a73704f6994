"""predict --pick."""

import json
from pathlib import Path

import numpy as np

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
