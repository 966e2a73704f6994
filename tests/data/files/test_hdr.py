"""HDR and other unusual video is converted rightly, or told of."""

import io
import struct
import zlib

import av
import cv2
import numpy as np
import pytest
from PIL import Image

from dpcl_cli.data.files.hdr import BT2020, HLG, PQ, ColorTags, to_bt709
from dpcl_cli.data.files.images import read_image
from dpcl_cli.data.files.videos import read_video

PATCHES = np.array([[200, 30, 30], [30, 200, 30], [40, 60, 210], [128, 128, 128], [20, 20, 20], [220, 170, 140]])
PICTURE = PATCHES[None].repeat(16, 0).repeat(16, 1)


def as_hdr(pixels, transfer):
    """From 0 to 1, as BT.2408 maps an ordinary picture into BT.2100."""
    to_bt2020 = np.array([[0.6274, 0.3293, 0.0433], [0.0691, 0.9195, 0.0114], [0.0164, 0.0880, 0.8956]])
    light = (pixels / 255) ** 2.4 @ to_bt2020.T
    if transfer == PQ:
        power = (203 * light / 10_000) ** (2610 / 16384)
        return ((3424 / 4096 + 2413 / 128 * power) / (1 + 2392 / 128 * power)) ** (2523 / 32)
    if transfer == HLG:
        shown = 203 * light / 1000
        scene = shown * (shown @ [0.2627, 0.6780, 0.0593])[..., None] ** (-0.2 / 1.2)
        logarithmic = 0.17883277 * np.log(np.maximum(12 * scene - 0.28466892, 1e-9)) + 0.55991073
        return np.where(scene <= 1 / 12, np.sqrt(3 * scene), logarithmic)
    return light ** (1 / 2.4)


def write(path, frame, codec="ffv1", tracks=1, **tags):
    with av.open(str(path), "w") as container:
        size = {"height": frame.height, "width": frame.width, "pix_fmt": frame.format.name}
        for stream in [container.add_stream(codec, 10, **size) for _ in range(tracks)]:
            for name, value in tags.items():
                setattr(stream.codec_context, name, value)
            container.mux([*stream.encode(frame), *stream.encode()])
    with read_video(path) as video:
        return next(video.frames(1)).pixels


@pytest.mark.parametrize("transfer", [HLG, PQ, 14])
@pytest.mark.parametrize(("name", "codec"), [("a.mp4", "libx264"), ("a.mkv", "ffv1")])
def test_a_video_gives_the_ordinary_picture_that_it_was_made_from(tmp_path, capsys, transfer, name, codec):
    frame = av.VideoFrame.from_ndarray(np.rint(65535 * as_hdr(PICTURE, transfer)).astype(np.uint16), "rgb48le")
    frame = frame.reformat(format="yuv420p10le", dst_colorspace=9, dst_color_range=1)
    tags = {"color_trc": transfer, "color_primaries": BT2020, "colorspace": 9, "color_range": 1}
    pixels = write(tmp_path / name, frame, codec, **tags)
    assert np.abs(pixels[8, 8::16] - PATCHES).max() <= 6
    assert ("converted to BT.709" in capsys.readouterr().err) == (transfer != 14)


@pytest.mark.parametrize(
    ("transfer", "by_ffmpeg"),
    [
        (PQ, [0, 9, 18, 28, 41, 55, 73, 94, 119, 149, 184]),
        (HLG, [0, 14, 29, 43, 57, 72, 86, 101, 115, 129, 144, 159, 178, 200]),
    ],
)
def test_greys_agree_with_ffmpeg_and_highlights_are_not_clipped(transfer, by_ffmpeg):
    ramp = np.linspace(0, 65535, 21).astype(np.uint16)[None, :, None].repeat(3, 2)
    greys = to_bt709(ramp, ColorTags(BT2020, transfer))[0, :, 1].astype(int)
    assert greys[: len(by_ffmpeg)] == pytest.approx(by_ffmpeg, abs=4)
    assert (np.diff(greys[: len(by_ffmpeg) + 4]) > 0).all() and (np.diff(greys) >= 0).all() and greys[-1] > 252


@pytest.mark.parametrize(
    ("values", "form", "options", "warning"),
    [
        (np.full((16, 16, 4), 255, np.uint8), "bgra", {}, ""),
        (np.full((16, 16, 4), 255, np.uint8), "bgra", {"tracks": 2}, "2 video tracks"),
        (np.full((16, 16, 4), 255, np.uint8), "bgra", {"color_trc": 8}, "linear colours"),
        (np.full((16, 16, 4), 100, np.uint8), "bgra", {}, "transparency"),
        (np.arange(7000, 7256, dtype=np.uint16).reshape(16, 16), "gray16le", {}, "little contrast"),
        (np.arange(0, 64000, 250, dtype=np.uint16).reshape(16, 16), "gray16le", {}, ""),
    ],
)
def test_what_else_is_lost_is_told_of(tmp_path, capsys, values, form, options, warning):
    write(tmp_path / "a.mkv", av.VideoFrame.from_ndarray(values, form), **options)
    said = capsys.readouterr().err
    assert warning in said and said.count("Warning") == bool(warning)


@pytest.mark.parametrize("transfer", [HLG, PQ])
def test_hdr_stills_are_converted_too(tmp_path, transfer):
    signal = as_hdr(PICTURE, transfer)
    png = cv2.imencode(".png", np.rint(65535 * signal[..., ::-1]).astype(np.uint16))[1].tobytes()
    chunk = b"cICP" + bytes([BT2020, transfer, 0, 1])
    tagged = png[:33] + struct.pack(">I8sI", 4, chunk, zlib.crc32(chunk)) + png[33:]
    (tmp_path / "a.png").write_bytes(tagged)
    assert np.abs(read_image(tmp_path / "a.png") - PICTURE).max() <= 1

    Image.fromarray(np.rint(255 * signal).astype(np.uint8)).save(file := io.BytesIO(), "AVIF", quality=100)
    before, marker, after = file.getvalue().partition(b"colrnclx")
    (tmp_path / "a.avif").write_bytes(before + marker + struct.pack(">HH", BT2020, transfer) + after[4:])
    assert np.abs(read_image(tmp_path / "a.avif")[8, 8::16] - PATCHES).mean() <= 6  # 8 bits are few for PQ
    (tmp_path / "plain.avif").write_bytes(file.getvalue())
    assert np.abs(read_image(tmp_path / "plain.avif") - 255 * signal)[8, 8::16].max() <= 3
