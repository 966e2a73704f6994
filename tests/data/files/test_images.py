import struct
import zlib

import numpy as np
import pytest
from PIL import Image, ImageOps

from dpcl_cli.data.files.folders import find_images
from dpcl_cli.data.files.images import read_image, resize_image, resize_label, to_rgb
from dpcl_cli.errors import DpclError
from tests.data.miniatures import photo, save

RGB = photo(0)
GREY = RGB[..., 0]
GREY_RGB = np.dstack([GREY] * 3)
PALETTE = Image.fromarray(RGB).quantize(64)


@pytest.mark.parametrize(
    ("name", "stored", "expected"),
    [
        ("plain.PNG", RGB, RGB),
        ("grey.png", GREY, GREY_RGB),
        ("grey-alpha.png", np.dstack([GREY, GREY]), GREY_RGB),
        ("alpha.png", np.dstack([RGB, GREY]), RGB),
        ("palette.png", PALETTE, np.array(PALETTE.convert("RGB"))),
        ("deep.png", RGB.astype(np.uint16) * 257, RGB),
        ("deep-grey.png", GREY.astype(np.uint16) * 257, GREY_RGB),
        ("deep-grey.tif", GREY.astype(np.uint16) * 257, GREY_RGB),
        ("float.tif", GREY / np.float32(255), GREY_RGB),
        ("cmyk.tif", Image.fromarray(RGB).convert("CMYK"), RGB),
        ("lossless.webp", RGB, RGB),
    ],
)
def test_every_pixel_format_gives_the_clean_image(tmp_path, name, stored, expected):
    image = read_image(save(tmp_path / name, stored, lossless=True))
    assert image.dtype == np.uint8 and image.flags.writeable and image.flags.c_contiguous
    assert np.array_equal(image, expected)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("name", ["a.jpg", "a.png", "a.tif"])
def test_exif_orientation_is_applied_as_pillow_does(tmp_path, name, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    path = save(tmp_path / name, RGB, exif=exif)
    with path.open("rb") as file:
        expected = np.array(ImageOps.exif_transpose(Image.open(file)), int)
        for image in (read_image(path), to_rgb(Image.open(file))):
            assert image.flags.c_contiguous and np.abs(image - expected).max() <= 2


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.webp", "a.bmp"])
def test_a_file_cut_anywhere_is_refused_by_name(tmp_path, name):
    content = save(tmp_path / name, RGB).read_bytes()
    for length in (0, 5, 30, *np.random.default_rng(0).integers(len(content) - 50, size=10)):
        (tmp_path / name).write_bytes(content[:length])
        with pytest.raises(DpclError, match=name):
            read_image(tmp_path / name)


def test_a_missing_file_is_refused_by_name(tmp_path):
    with pytest.raises(DpclError, match=r"gone\.png: no such file"):
        read_image(tmp_path / "gone.png")


@pytest.mark.filterwarnings("ignore::PIL.Image.DecompressionBombWarning")
@pytest.mark.parametrize("side", [11_000, 60_000])
def test_too_many_pixels_are_refused_from_the_header(tmp_path, side):
    content = bytearray(save(tmp_path / "a.png", RGB).read_bytes())
    content[16:24] = struct.pack(">II", side, side)
    content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
    (tmp_path / "a.png").write_bytes(content)
    with pytest.raises(DpclError, match="120 megapixels"):
        read_image(tmp_path / "a.png")


def test_arrays_become_a_copy_in_rgb():
    for array in (RGB, RGB / 255, RGB.astype(int), np.dstack([RGB, GREY]), np.asfortranarray(RGB)):
        image = to_rgb(array)
        assert np.array_equal(image, RGB) and image.flags.c_contiguous and not np.shares_memory(image, array)


@pytest.mark.parametrize("bad", [RGB.transpose(2, 0, 1), RGB[None], RGB[:0], RGB * 1.0, RGB * np.nan, RGB[0, 0], "a"])
def test_unusable_arrays_are_refused(bad):
    with pytest.raises(DpclError):
        to_rgb(bad)


def test_finding_skips_junk_and_follows_links_without_looping(tmp_path):
    for name in ("in/b.JPG", "in/a/c.png", "in/._b.JPG", "in/__MACOSX/d.png", "in/Thumbs.db", "out/e.png"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    for link, target in (("linked", "out"), ("a/loop", "in"), ("up", "."), ("self", "in/self")):
        (tmp_path / "in" / link).symlink_to(tmp_path / target)
    assert find_images(tmp_path / "in") == [tmp_path / "in" / name for name in ("a/c.png", "b.JPG", "linked/e.png")]


def test_labels_are_resized_by_pixel_centres():
    label = np.arange(6, dtype=np.uint8)[None]
    assert resize_label(label, (1, 2)).tolist() == [[1, 4]]
    assert resize_label(label[:, :2], (2, 5)).tolist() == [[0, 0, 1, 1, 1]] * 2


def test_images_shrink_by_area_and_grow_smoothly():
    stripe = np.tile(np.array([200, 0, 0, 0], np.uint8)[None, :, None], (4, 1, 3))
    assert resize_image(stripe, (1, 1))[0, 0, 0] == 50
    assert resize_image(stripe, (4, 8))[0, :4, 0].tolist() == [200, 150, 50, 0]


@pytest.mark.parametrize("mode", ["P", "L", "RGB", "RGBA", "CMYK"])
def test_a_turned_tiff_opened_by_name_is_not_scrambled(tmp_path, mode):
    exif, stored = Image.Exif(), PALETTE.convert(mode)
    exif[274] = 6
    with Image.open(path := save(tmp_path / "a.tif", stored, exif=exif)) as image:
        for pixels in (to_rgb(image), read_image(path)):
            assert np.array_equal(pixels, np.rot90(stored.convert("RGB"), -1))


def test_heic_is_found_and_refused_with_a_cure(tmp_path):
    (tmp_path / "a.HEIC").write_bytes(b"\0\0\0\x18ftypheic" + bytes(99))
    with pytest.raises(DpclError, match=r"HEIC.*\. Convert it to JPEG or PNG"):
        read_image(*find_images(tmp_path))
