import json
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest
from PIL import Image

import dpcl_cli
from benchmarks.scenes import street_scene
from dpcl_cli.data.files.videos import is_own_video, read_video
from dpcl_cli.engine.hardware.compute import Compute
from dpcl_cli.engine.inference.predictor import Predictor
from tests.data.miniatures import photo, save

FRAMES = [np.roll(street_scene(0, (48, 64))[0], 5 * number, 1) for number in range(12)]


def write_clip(name, frames=FRAMES, rate=10, codec="libx264", form="yuv420p", turn=None, times=None):
    Path(name).parent.mkdir(exist_ok=True)
    with av.open(
        str(Path(name).absolute()), "w", options={"movflags": "faststart"} if "fast" in name else {}
    ) as container:
        stream = container.add_stream(codec, rate, height=frames[0].shape[0], width=frames[0].shape[1], pix_fmt=form)
        if turn:
            if not hasattr(type(stream), "set_display_rotation"):
                pytest.skip("this PyAV cannot write a rotation")
            stream.set_display_rotation(turn[0], hflip=turn[1])
        for number, pixels in enumerate(frames):
            frame = av.VideoFrame.from_ndarray(pixels, "rgb24")
            frame.pts = times[number] if times else number
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return name


def frames_of(name):
    """An older PyAV heeds the file's colour matrix only if it is asked for another."""
    with av.open(name) as container:
        return [
            (frame.time, frame.to_ndarray(format="rgb24", dst_colorspace="FCC")) for frame in container.decode(video=0)
        ]


def test_a_video_in_a_folder_gets_an_overlay_that_browsers_play(trained):
    odd = [frame[:47, :63].copy() for frame in FRAMES]
    write_clip("in/a:b é.MKV", odd, Fraction(30000, 1001), "ffv1", "bgr0")
    save(Path("in/still.png"), photo(0))
    result = trained("predict", "in", "--out", "in", "--frame-labels")
    (video,), model = result["videos"], dpcl_cli.open_run(trained.run).model()
    assert (video["input"], video["frames"], video["damaged"], len(result["images"])) == ("in/a:b é.MKV", 12, False, 1)
    content = Path(video["overlay"]).read_bytes()
    assert content.index(b"moov") < content.index(b"mdat")
    with av.open(video["overlay"]) as container:
        stream = container.streams.video[0]
        assert (stream.codec.name, stream.pix_fmt, stream.frames, stream.width) == ("h264", "yuv420p", 12, 64)
        assert stream.average_rate == pytest.approx(30000 / 1001, rel=0.002) and stream.height > 47 + 10
    for number, (_, shown) in enumerate(frames_of(video["overlay"])):
        classes = np.array(Image.open(f"{video['output']}/{number:06d}.labels.png"))
        np.testing.assert_array_equal(classes, model.segment(odd[number]))
        assert np.abs(shown[:47, :63] - (odd[number] / 2 + model.colors[classes] / 2)).mean() < 8
    assert trained("predict", "in", "--out", "in", "--frame-labels") == result


def test_every_nth_frame_keeps_its_own_time_and_number(trained):
    times = [0, 1, 2, 3, 7, 8, 9, 10, 20, 21, 22, 23]
    trained("predict", write_clip("drive.mp4", times=times), "--frame-labels")
    (video,) = trained("predict", "drive.mp4", "--every", 4, "--frame-labels")["videos"]
    assert [time for time, _ in frames_of(video["overlay"])] == pytest.approx([0, 0.7, 2])
    assert sorted(int(file.name[:6]) for file in Path(video["output"]).iterdir()) == [0, 4, 8]


@pytest.mark.parametrize(("color_range", "offset", "spans"), [(1, 16, (219, 224)), (2, 0, (255, 255))])
@pytest.mark.parametrize(("matrix", "red", "blue"), [(1, 0.2126, 0.0722), (6, 0.299, 0.114)], ids=["709", "601"])
def test_colors_follow_the_files_matrix_and_range(tmp_path, matrix, red, blue, color_range, offset, spans):
    color = np.array([200, 40, 60])
    luma = color @ [red, 1 - red - blue, blue]
    chromas = [128 + (color[index] - luma) / (2 - 2 * share) * spans[1] / 255 for index, share in ((2, blue), (0, red))]
    planes = np.repeat(np.round([offset + luma * spans[0] / 255, *chromas]), [1024, 256, 256]).astype(np.uint8)
    with av.open(str(file := tmp_path / "flat.mkv"), "w") as container:
        stream = container.add_stream("ffv1", 10, height=32, width=32, pix_fmt="yuv420p")
        stream.codec_context.colorspace, stream.codec_context.color_range = matrix, color_range
        container.mux([*stream.encode(av.VideoFrame.from_ndarray(planes.reshape(48, 32), "yuv420p")), *stream.encode()])
    with read_video(file) as video:
        (frame,) = video.frames(1)
    assert np.abs(frame.pixels - color).max() <= 3


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("degrees", [0, 90, 180, 270])
def test_frames_are_turned_as_a_player_shows_them(tmp_path, degrees, mirrored):
    with read_video(Path(write_clip(f"{tmp_path}/turned.mp4", FRAMES[:1], turn=(degrees, mirrored)))) as video:
        (frame,) = video.frames(1)
    expected = np.rot90(FRAMES[0], degrees // 90)[:, :: -1 if mirrored else 1]
    assert np.abs(frame.pixels.astype(int) - expected).mean() < 12


@pytest.mark.parametrize(
    ("name", "codec", "form"),
    [("fast.mp4", "mpeg4", "yuv420p"), ("a.avi", "mjpeg", "yuvj420p"), ("a.mkv", "ffv1", "bgr0")],
)
def test_a_cut_off_file_gives_what_it_holds(trained, name, codec, form):
    file = Path(write_clip(name, FRAMES * 3, 10, codec, form))
    assert not trained("predict", name, "--every", 36)["videos"][0]["damaged"]
    file.write_bytes(file.read_bytes()[: file.stat().st_size * 2 // 3])
    (video,) = trained("predict", name)["videos"]
    assert 0 < video["frames"] == len(frames_of(video["overlay"])) < 36
    assert video["damaged"] and "cut off" in trained.said


def test_an_unreadable_video_stops_nothing_and_no_foreign_file_is_replaced(trained):
    Path("bad.mp4").write_bytes(Path(write_clip("good.mp4")).read_bytes()[:900])
    Path("empty.mov").touch()
    Path("list.mkv").write_text("ffconcat version 1.0\nfile good.mp4\n")
    theirs = Path(write_clip("predictions/good.overlay.mp4")).read_bytes()
    result = trained.invoke("predict", "bad.mp4", "empty.mov", "list.mkv", "absent.avi", "good.mp4", "--json")
    document = json.loads(result.stdout)
    assert (result.exit_code, len(document["failed"]), len(document["videos"])) == (2, 4, 1)
    assert sorted(file.name for file in Path("predictions").iterdir()) == ["good.mp4.overlay.mp4", "good.overlay.mp4"]
    assert Path("predictions/good.overlay.mp4").read_bytes() == theirs


def test_a_tag_that_is_not_utf8_does_not_matter(tmp_path):
    clip = Path(write_clip(str(tmp_path / "a.mp4")))
    content = clip.read_bytes()
    assert b"Lavf" in content and b"VideoHandler" in content
    clip.write_bytes(content.replace(b"Lavf", b"L\xe4vf").replace(b"VideoHandler", b"Vid\xe9oHandler"))
    with read_video(clip) as video:
        assert len([*video.frames(1)]) == len(FRAMES)
    assert not is_own_video(clip)


def test_on_a_gpu_frames_of_one_size_go_together(trained, monkeypatch):
    for number, width in enumerate([64, 64, 50, 64]):
        save(Path(f"in/{number}.png"), FRAMES[number][:, :width].copy())
    write_clip("in/drive.mp4")
    expected, project, sizes = trained("evaluate")["mean_miou"], Predictor.project, []
    monkeypatch.setattr(Compute, "batch_pixels", 5 * 48 * 64)
    monkeypatch.setattr(Predictor, "project", lambda own, *rest: sizes.append(len(rest[0])) or project(own, *rest))
    result = trained("predict", "in")
    assert (sizes, len(result["images"]), result["videos"][0]["frames"]) == ([2, 1, 1, 5, 5, 2], 4, 12)
    assert trained("evaluate", "--limit", 99)["mean_miou"] == pytest.approx(expected, abs=0.05)
    assert sizes[6:] == [4, 1]


@pytest.mark.parametrize(("rate", "every"), [(10, 5), (10, 10**6), (Fraction(1, 3600), 1)])
def test_the_overlay_lasts_as_long_as_the_input(trained, rate, every):
    (video,) = trained("predict", write_clip("a.mov", FRAMES[:6], rate), "--every", every)["videos"]
    with av.open(video["overlay"]) as container:
        assert container.duration / av.time_base == pytest.approx(6 / rate, rel=0.02)


def test_joined_recordings_play_on_and_a_cut_in_them_is_noticed(trained):
    parts = [Path(write_clip("a.ts", times=range(first, first + 12))).read_bytes() for first in (1000, 0)]
    Path("a.ts").write_bytes(b"".join(parts))
    Path("b.ts").write_bytes(parts[0][:-300])
    whole, cut = trained("predict", "a.ts", "b.ts")["videos"]
    assert [time for time, _ in frames_of(whole["overlay"])] == pytest.approx(np.arange(24) / 10)
    assert (whole["damaged"], cut["damaged"]) == (False, True)


def test_a_name_too_long_for_its_result_stops_no_other(trained):
    result = trained.invoke(
        "predict", write_clip("a" * 250 + ".mp4", FRAMES[:1]), write_clip("b.mp4", FRAMES[:1]), "--json"
    )
    assert [len(json.loads(result.stdout)[key]) for key in ("failed", "videos")] == [1, 1]
