import numpy as np
import pytest
from PIL import Image

from dpcl_cli.data.classes import CITYSCAPES_CLASSES, Palette, class_colors
from dpcl_cli.data.files.pictures import colorize, contact_sheet, is_own_picture, overlay, write_label, write_picture
from tests.data.miniatures import COLORS, photo, recode, save, truth


def test_cityscapes_classes_have_their_usual_colours():
    assert np.array_equal(colorize(truth(0), Palette(CITYSCAPES_CLASSES)), recode(truth(0), COLORS, 0))


def test_own_classes_get_distinct_colours():
    colors = class_colors([*CITYSCAPES_CLASSES, *map(str, range(236))])
    assert len({(0, 0, 0), *map(tuple, colors.tolist())}) == 256


@pytest.mark.parametrize("width", [100, 6000])
def test_the_legend_shows_just_the_classes_present(width):
    label = np.zeros((8, width), np.uint8)
    label[0, :5] = 2, 6, 7, 13, 255
    picture = overlay(np.full((8, width, 3), 100, np.uint8), label, Palette(CITYSCAPES_CLASSES))
    assert picture[7, 0].tolist() == [114, 82, 114]
    swatches = [index for index in (0, 1, 6, 7, 8, 13) if (picture[8:] == COLORS[index]).all(axis=2).sum() > width / 2]
    assert swatches == [0, 6, 7, 13]


def test_a_sheet_fits_ragged_rows_of_any_size():
    white = np.full((10, 10, 3), 255, np.uint8)
    sheet = contact_sheet([[white, white[:5]], [white[:, :5]]], ["a", "b"], cell_width=50)
    assert (sheet == 255).all(axis=2).sum() == 50 * (50 + 25 + 100)


def test_files_are_written_in_the_format_named(tmp_path):
    write_label(tmp_path / "label.png", truth(0), class_colors(CITYSCAPES_CLASSES))
    write_picture(tmp_path / "a.JPG", photo(0))
    with Image.open(tmp_path / "label.png") as label, Image.open(tmp_path / "a.JPG") as picture:
        assert (label.mode, picture.format) == ("P", "JPEG")
        assert np.array_equal(label, truth(0)) and np.array_equal(label.convert("RGB"), recode(truth(0), COLORS, 0))


@pytest.mark.parametrize(("size", "height"), [((300, 2), 1280), ((2, 3000), 1)])
def test_a_sheet_of_a_sliver_can_be_saved(tmp_path, size, height):
    sheet = contact_sheet([[np.full((*size, 3), 255, np.uint8)]] * 2)
    write_picture(tmp_path / "a.jpg", sheet)
    assert (sheet == 255).all(axis=2).sum() == 2 * 320 * height


def test_own_pictures_are_told_from_all_other_files(tmp_path):
    write_label(tmp_path / "own-label.png", truth(0), class_colors(CITYSCAPES_CLASSES))
    for suffix in ("png", "jpg"):
        write_picture(tmp_path / f"own.{suffix}", photo(0))
        write_picture(tmp_path / f"unmarked.{suffix}", photo(0), marked=False)
        save(tmp_path / f"other.{suffix}", photo(0))
    (tmp_path / "cut.png").write_bytes((tmp_path / "own.png").read_bytes()[:20])
    own = [path.name for path in (*tmp_path.iterdir(), tmp_path, tmp_path / "gone.png") if is_own_picture(path)]
    assert sorted(own) == ["own-label.png", "own.jpg", "own.png"]


def test_the_background_is_dark_in_maps_and_clear_in_overlays():
    palette, label = Palette(["cat", "background"], {"background": (0, 128, 0)}), np.array([[0, 1]], np.uint8)
    assert colorize(label, palette)[0, 1].max() < 64
    tinted, clear = overlay(np.full((1, 2, 3), 200, np.uint8), label, palette)[0].tolist()
    assert clear == [200] * 3 != tinted
