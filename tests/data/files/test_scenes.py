"""Bands, no-data, rows and places, against GDAL."""

import struct
import zlib

import cv2
import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image
from rasterio.control import GroundControlPoint
from rasterio.transform import Affine
from rasterio.warp import transform as reproject

from dpcl_cli.data.files import scenes
from dpcl_cli.data.files.images import decode_image, read_image, to_rgb
from dpcl_cli.data.files.pictures import is_own_picture
from dpcl_cli.data.files.scene_maps import scene_map
from dpcl_cli.data.files.scenes import open_scene, read_header
from dpcl_cli.errors import DpclError
from tests.data.geotiffs import TILED, UTM, write_geotiff
from tests.data.miniatures import photo, save

RGB = photo(0)[:45, :75].clip(1, 254)
SEVEN = np.random.default_rng(0).integers(1, 255, (45, 75, 7), np.uint8)
HOLE = np.ones((45, 75), bool)
HOLE[10:36, 30:70] = False


@pytest.fixture(autouse=True)
def few_rows_at_once(monkeypatch):
    monkeypatch.setattr(scenes, "PIXELS_AT_ONCE", 500)


def in_parts(path, depth="full", bands=None):
    """The pixels, and where they hold data."""
    with open_scene(path, depth, bands, path.parent) as (scene, _):
        parts = [scene.read(top, min(top + 13, scene.size[0])) for top in range(0, scene.size[0], 13)]
    valid = [np.ones(pixels.shape[:2], bool) if valid is None else valid for pixels, valid in parts]
    return np.vstack([pixels for pixels, _ in parts]), np.vstack(valid)


def stored(path, bands=None):
    return decode_image(path.read_bytes(), path, bands)


@pytest.mark.parametrize("interleave", ["pixel", "band"])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.float32, np.float64])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"endianness": "big", "blockysize": 7},
        TILED,
        {"compress": "lzw", "predictor": 2, "blockysize": 4},
        {"compress": "deflate", "blockysize": 45},
        {"compress": "zstd", "bigtiff": "yes", "overviews": [2, 4], **TILED},
    ],
)
def test_any_layout_gives_the_chosen_bands(tmp_path, capsys, options, dtype, interleave):
    values = SEVEN.astype(dtype) * (257 if dtype == np.uint16 else 1)
    path = write_geotiff(tmp_path / "a.tif", values, interleave=interleave, **options)
    for pixels in (read_image(path, bands=(6, 2, 4)), in_parts(path, bands=(6, 2, 4))[0]):
        assert np.array_equal(pixels, SEVEN[..., [5, 1, 3]])
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(
    "options", [{"photometric": "ycbcr", **TILED}, {"photometric": "ycbcr"}, TILED, {"interleave": "band"}]
)
def test_jpeg_in_a_tiff_is_decoded_as_gdal_does(tmp_path, options):
    smooth = cv2.GaussianBlur(RGB, (0, 0), 3)  # decoders differ in how they enlarge the colours
    path = write_geotiff(tmp_path / "a.tif", smooth, compress="jpeg", **options)
    with rasterio.open(path) as file:
        assert np.abs(in_parts(path)[0] - np.moveaxis(file.read(), 0, 2).astype(int)).mean() < 1


def test_a_colour_table_is_applied(tmp_path):
    colors = {value: (value, 255 - value, 7) for value in range(256)}
    path = write_geotiff(tmp_path / "a.tif", RGB[..., 0], colormap=colors, photometric="palette")
    assert np.array_equal(in_parts(path)[0], np.array([*colors.values()])[RGB[..., 0]])


def test_bands_are_chosen_alike_from_pages_pngs_and_arrays(tmp_path):
    tifffile.imwrite(tmp_path / "pages.tif", np.moveaxis(SEVEN, 2, 0), photometric="minisblack")
    for path in (tmp_path / "pages.tif", save(tmp_path / "a.png", SEVEN[..., :4])):
        assert np.array_equal(read_image(path, bands=(4, 1, 1)), SEVEN[..., [3, 0, 0]])
        with pytest.raises(DpclError, match=r"band.*1,2,8.*--bands"):
            read_image(path, bands=(1, 2, 8))
    assert np.array_equal(to_rgb(SEVEN, bands=(7, 1, 3)), SEVEN[..., [6, 0, 2]])


@pytest.mark.parametrize(
    "options", [{}, {"photometric": "rgb"}, {"photometric": "minisblack"}, {"photometric": "rgb", "alpha": "yes"}]
)
def test_a_fourth_band_is_counted_as_unread_however_it_is_marked(tmp_path, options):
    infrared = np.where(HOLE, SEVEN[..., 0], 0)
    image = stored(path := write_geotiff(tmp_path / "a.tif", np.dstack([RGB, infrared]), **options))
    assert np.array_equal(image.pixels("full"), RGB) and image.unread_bands == 1
    assert not image.rows.has_gaps and in_parts(path)[1].all()


@pytest.mark.parametrize(
    ("values", "options"),
    [
        (RGB * HOLE[..., None], {"nodata": 0}),
        (RGB * HOLE[..., None], {"nodata": 0, "sparse_ok": True, **TILED}),
        (np.where(HOLE[..., None], RGB * np.uint16(9), 65535), {"nodata": 65535}),
        (np.where(HOLE, RGB[..., 0].astype(np.int16), -32768), {"nodata": -32768}),
        (np.where(HOLE[..., None], RGB / np.float32(900), np.nan), {"nodata": np.nan}),
        (np.where(HOLE[..., None], RGB / np.float32(900), np.float32(99.9)), {"nodata": 99.9}),
        (RGB, {"mask": HOLE, "overviews": [2], "compress": "deflate", **TILED}),
        (RGB, {"mask": HOLE}),
        (np.dstack([RGB, HOLE * np.uint8(255)]), {"photometric": "rgb", "alpha": "yes"}),
    ],
)
def test_no_data_is_found_as_gdal_finds_it_and_left_out_of_the_stretch(tmp_path, values, options):
    path = write_geotiff(tmp_path / "a.tif", values, **options)
    with rasterio.open(path) as file:
        assert np.array_equal(file.dataset_mask() > 0, HOLE)
    image, (pixels, valid) = stored(path), in_parts(path, "stretch")
    assert np.array_equal(valid, HOLE) and np.array_equal(image.rows.valid, HOLE)
    assert (image.pages, image.unread_bands) == (1, 0)
    assert np.array_equal(pixels, image.pixels("stretch"))
    assert values.dtype == np.uint8 or (pixels[HOLE].min(), pixels[HOLE].max()) == (0, 255)


def test_a_large_strip_is_read_from_a_copy_on_disk(tmp_path, monkeypatch):
    values = RGB * HOLE[..., None] * np.uint16(257)
    monkeypatch.setattr(scenes, "MAX_BYTES_HELD", 100)
    pixels, valid = in_parts(write_geotiff(tmp_path / "a.tif", values, nodata=0, compress="deflate", blockysize=45))
    assert np.array_equal(pixels, values // 257) and np.array_equal(valid, HOLE)


def test_one_dark_band_is_data(tmp_path):
    assert in_parts(write_geotiff(tmp_path / "a.tif", RGB * np.uint8([0, 1, 1]), nodata=0))[1].all()


@pytest.mark.parametrize("name", ["a.png", "a.jpg"])
def test_a_png_or_jpeg_beyond_the_limit_for_whole_images_is_read_in_parts(tmp_path, monkeypatch, name):
    path = save(tmp_path / name, np.dstack([RGB, HOLE * np.uint8(255)]) if name == "a.png" else RGB)
    monkeypatch.setattr(scenes, "MAX_PIXELS", 100)
    monkeypatch.setattr(scenes, "MAX_BYTES_HELD", 100)
    pixels, valid = in_parts(path)
    assert np.array_equal(pixels, Image.open(path).convert("RGB"))
    assert np.array_equal(valid, HOLE | (name == "a.jpg"))


@pytest.mark.parametrize(("side", "limit"), [(20_001, "1.6 GB"), (100_001, "100,000 a side")])
def test_a_scene_past_a_limit_is_refused_from_its_header(tmp_path, side, limit):
    content = bytearray(save(tmp_path / "a.png", RGB).read_bytes())
    content[16:24] = struct.pack(">II", side, side)
    content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
    (tmp_path / "a.png").write_bytes(content)
    with pytest.raises(DpclError, match=limit):
        in_parts(tmp_path / "a.png")


@pytest.mark.parametrize("options", [{}, {"compress": "lzw"}, {"compress": "jpeg", **TILED}])
def test_a_cut_file_is_refused_when_it_is_opened(tmp_path, options):
    path = write_geotiff(tmp_path / "a.tif", RGB, **options)
    path.write_bytes(path.read_bytes()[:-300])
    with pytest.raises(DpclError, match=r"a\.tif.*damaged"), open_scene(path, "full", None, tmp_path):
        pass


TURNED = Affine.rotation(30) @ Affine.scale(1, -1)
PLACES = {
    "utm": UTM,
    "turned": {"crs": "EPSG:32610", "transform": Affine.translation(500_000, 4_000_000) @ TURNED},
    "feet": {"crs": "EPSG:2263", "transform": Affine(2, 0, 990_000, 0, -2, 200_000)},
    "national": {"crs": "EPSG:2154", "transform": Affine(0.2, 0, 650_000, 0, -0.2, 6_860_000)},
    "own": {"crs": "+proj=laea +lat_0=50 +lon_0=9 +ellps=GRS80", "transform": Affine(3, 0, 10, 0, -3, 10)},
    "degrees": {"crs": "EPSG:4326", "transform": Affine(0.1, 0, 10, 0, -0.1, 65)},
    "turned degrees": {"crs": "EPSG:4326", "transform": Affine.translation(9, -50) @ TURNED @ Affine.scale(0.1)},
    "web mercator": {"crs": "EPSG:3857", "transform": Affine(5000, 0, 1e6, 0, -5000, 8.4e6)},
}


@pytest.mark.parametrize("place", PLACES.values(), ids=PLACES)
def test_a_pixels_area_is_that_on_an_equal_area_map(tmp_path, place):
    areas = read_header(write_geotiff(tmp_path / "a.tif", RGB, **place)).georeference.square_metres(5, 45, 75)
    for row, column in ((5, 0), (44, 74)):
        corners = [place["transform"] @ (column + x, row + y) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))]
        x, y = np.array(reproject(place["crs"], "EPSG:6933", *zip(*corners, strict=True)))
        expected = abs((x[2] - x[0]) * (y[3] - y[1]) - (x[3] - x[1]) * (y[2] - y[0])) / 2
        assert np.broadcast_to(areas, (40, 75))[row - 5, column] == pytest.approx(expected, rel=0.002)


CONTROL_POINTS = [GroundControlPoint(*point) for point in ((0, 0, 9, 50), (0, 70, 10, 50), (40, 0, 9, 49))]
WITHOUT_AREAS = [{"crs": None}, {"crs": "EPSG:3395"}, {"crs": "EPSG:4326", "transform": None, "gcps": CONTROL_POINTS}]


@pytest.mark.parametrize("place", WITHOUT_AREAS)
def test_no_area_is_guessed(tmp_path, place):
    assert read_header(write_geotiff(tmp_path / "a.tif", RGB, **place)).georeference.square_metres(0, 45, 75) is None


@pytest.mark.parametrize("place", [*PLACES.values(), *WITHOUT_AREAS, {"endianness": "big"}])
def test_gdal_finds_a_written_map_where_its_scene_is(tmp_path, place):
    source = write_geotiff(tmp_path / "a.tif", RGB, **place)
    classes = np.random.default_rng(0).choice(np.uint8([0, 1, 255]), (300, 270))
    colors, names = np.uint8([[1, 2, 3], [250, 128, 0]]), {"<b> &amp; é": 0, "weed": 1}
    with scene_map(classes.shape, tmp_path) as written:
        written.append(classes[:100])
        written.append(classes[100:])
        written.write_geotiff(tmp_path / "b.tif", read_header(source).georeference, 255, colors, names)
        written.write_png(tmp_path / "b.png", colors)
    with rasterio.open(source) as scene, rasterio.open(tmp_path / "b.tif") as result:
        assert (result.crs, result.transform, result.nodata) == (scene.crs, scene.transform, 255)
        assert [(each.x, each.row) for each in result.gcps[0]] == [(each.x, each.row) for each in scene.gcps[0]]
        assert np.array_equal(result.read(1), classes) and result.colormap(1)[1] == (250, 128, 0, 255)
        assert result.tags(1) == {f"CLASS_{value}": name for name, value in names.items()}
    picture = Image.open(tmp_path / "b.png")
    assert np.array_equal(picture, classes) and picture.getpalette()[:6] == colors.ravel().tolist()
    assert [path.name for path in sorted(tmp_path.iterdir()) if not is_own_picture(path)] == ["a.tif"]
