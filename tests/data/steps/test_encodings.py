import numpy as np
import pytest
from PIL import Image

from dpcl_cli.data.encodings import COLORS, LABEL_IDS
from dpcl_cli.data.prepared.dataset import open_dataset
from dpcl_cli.errors import DpclError
from dpcl_cli.stages.prepare import prepare
from tests.data import miniatures as mini


def write_labels(root, *labels):
    for number, label in enumerate(labels):
        mini.save(root / f"images/{number}.png", mini.photo(number))
        mini.save(root / f"labels/{number}.png", label)
    return root


def stripes(*values):
    return np.resize(np.array(values, np.uint8), mini.SIZE)


def present(result):
    return [name for name, count in result["class_pixels"].items() if count]


@pytest.mark.parametrize("form", [form for form in mini.FORMS if not form.startswith("mapillary")])
def test_every_form_is_told_from_the_files(run, root, form):
    result = prepare(run, "folder", mini.write_folder(root, form), name="a")
    assert (result["encoding"], result["class_pixels"]) == (form.split()[0], mini.class_pixels())
    dataset = open_dataset(run, "a")
    assert np.array_equal(dataset.read_label(dataset.training_frames()[1]), mini.truth(1))


def test_the_tables_are_those_of_cityscapesscripts():
    labels = pytest.importorskip("cityscapesscripts.helpers.labels").labels
    by_color = {}
    for label in sorted(labels, key=lambda label: not label.ignoreInEval):
        train_id = 255 if label.ignoreInEval else label.trainId
        assert LABEL_IDS.values[label.id] == train_id
        by_color[int.from_bytes(bytes(label.color))] = train_id
    assert by_color.items() <= COLORS.colors.items()


def test_the_last_file_can_settle_the_encoding(run, root):
    result = prepare(run, "folder", write_labels(root, stripes(7, 8), stripes(7, 11), stripes(7, 26)))
    assert present(result) == ["road", "sidewalk", "building", "car"]


def test_what_cannot_be_told_names_file_values_and_option(run, root):
    with pytest.raises(DpclError, match=r"labels/0\.png holds 7, 8, 11.*--encoding train-ids or --encoding label-ids"):
        prepare(run, "folder", write_labels(root, stripes(7, 8, 11)))
    assert present(prepare(run, "folder", root, encoding="label-ids")) == ["road", "sidewalk", "building"]
    assert present(prepare(run, "folder", root, encoding="Train IDs")) == ["traffic sign", "vegetation", "person"]


def test_a_kind_s_usual_encoding_breaks_a_tie_and_says_so(run, root):
    result = prepare(run, "gtav", write_labels(root, stripes(7, 8, 11)))
    assert result["encoding"] == "label-ids" and "set --encoding" in result["notes"][-1]


@pytest.mark.parametrize(("encoding", "classes"), [("label-ids", (0, 1)), ("train-ids", (7, 8))])
def test_a_palette_tells_what_its_indices_are(run, root, encoding, classes):
    label = mini.with_palette(stripes(7, 8), {7: mini.COLORS[classes[0]], 8: mini.COLORS[classes[1]]})
    assert prepare(run, "folder", write_labels(root, label))["encoding"] == encoding


def test_palette_and_colour_files_may_be_mixed(run, root):
    labels = mini.FORMS["label-ids palette"](mini.truth(0)), mini.FORMS["colors"](mini.truth(1))
    assert prepare(run, "gtav", write_labels(root, *labels))["class_pixels"] == mini.class_pixels([0, 1])


def test_arbitrary_palette_indices_are_not_taken_for_ids(run, root):
    red, blue = (200, 1, 1), (1, 1, 200)
    labels = (mini.with_palette(stripes(0, 1), dict(enumerate(colors))) for colors in ((red, blue), (blue, red)))
    with pytest.raises(DpclError, match="#0101c8, #c80101"):
        prepare(run, "folder", write_labels(root, *labels))


@pytest.mark.parametrize("stray", [25, 77])  # 25 is a label id, and would let all the train ids pass as such
@pytest.mark.parametrize("void", [255, 0])
def test_one_stray_value_is_named_with_its_file(run, root, stray, void):
    labels = [np.where(mini.truth(number) == 255, np.uint8(void), mini.truth(number)) for number in range(3)]
    labels[2][0, 0] = stray
    with pytest.raises(DpclError, match=rf"(?s)labels/2\.png holds {stray},.*--encoding"):
        prepare(run, "folder", write_labels(root, *labels))


def test_a_half_converted_dataset_is_refused(run, root):
    mini.save(mini.write_folder(root, "label-ids") / "labels/val/00006.png", mini.truth(5))
    with pytest.raises(DpclError, match=r"00006\.png looks like train-ids"):
        prepare(run, "folder", root)


def test_a_named_encoding_is_checked_too(run, root):
    with pytest.raises(DpclError, match=r"00001\.png holds 19, 20.*which the encoding train-ids does not define"):
        prepare(run, "folder", mini.write_folder(root, "label-ids"), encoding="train-ids")


def test_a_map_ignores_what_it_leaves_out_and_says_so(run, root):
    result = prepare(run, "gtav", write_labels(root, stripes(1, 2, 77, 3)), encoding="{1: Sky, 2: sky, 3: ignore}")
    assert present(result) == ["sky"] and result["class_pixels"]["sky"] == 48 * 80 // 2
    assert "gives no class to 77, so 25.0%" in result["notes"][-1]


@pytest.mark.parametrize("kind", ["folder", "gtav"])
@pytest.mark.parametrize(("values", "void"), [(range(19), 19), (range(1, 20), 0), (mini.SYNTHIA_IDS, 0)])
def test_other_small_numbers_are_not_taken_for_label_ids(run, root, kind, values, void):
    write_labels(root, *(mini.recode(mini.truth(number), values, void) for number in range(2)))
    with pytest.raises(DpclError, match=r"(?s)labels/0\.png holds 0, 1, 2.*no class.*--encoding"):
        prepare(run, kind, root)
    assert prepare(run, kind, root, encoding="label-ids")["encoding"] == "label-ids"


def indexed(indices, *colors):
    image = Image.fromarray(indices)
    image.putpalette(np.array(colors, np.uint8).tobytes())
    return image


BLACK, WHITE, RED = (0, 0, 0), (255, 255, 255), (255, 0, 0)


@pytest.mark.parametrize("encoding", [None, "{0: field, 1: crop}"])
@pytest.mark.parametrize("ground", [BLACK, (120, 60, 0)])
def test_indices_are_not_read_where_palettes_vary(run, root, encoding, ground):
    write_labels(root, indexed(stripes(0, 0, 0, 1), ground, RED), indexed(stripes(0, 1, 1, 1), RED, ground))
    (root / "dataset.yaml").write_text("classes: [field, crop]")
    with pytest.raises(DpclError, match=r"#ff0000 in labels/1\.png.*#rrggbb"):
        prepare(run, "folder", root, encoding=encoding)
    result = prepare(run, "folder", root, encoding=f'{{"#{bytes(ground).hex()}": field, "#ff0000": crop}}')
    assert result["class_pixels"] == {"field": 5760, "crop": 1920}


def test_the_same_indices_may_be_painted_in_two_ways(run, root):
    labels = (mini.FORMS[form](mini.truth(0)) for form in ("train-ids palette", "train-ids stale-palette"))
    assert prepare(run, "folder", write_labels(root, *labels))["class_pixels"] == mini.class_pixels([0, 0])


@pytest.mark.parametrize(("greys", "ids"), [((0, 2, 5, 8, 10, 13),) * 2, ((0, 51, 102, 153, 204, 255), range(6))])
def test_only_greys_that_run_to_white_are_a_ramp(run, root, greys, ids):
    write_labels(root, indexed(stripes(*range(6)), *((grey,) * 3 for grey in greys)))
    assert present(prepare(run, "folder", root)) == [mini.NAMES[index] for index in ids]


@pytest.mark.parametrize(
    "store",
    [
        lambda mask: mask * 255,
        lambda mask: mask > 0,
        lambda mask: np.dstack([mask * 255] * 3),
        lambda mask: indexed(mask, BLACK, WHITE),
        lambda mask: indexed(1 - mask, WHITE, BLACK),
        lambda mask: mini.with_palette(mask, {1: WHITE}),
    ],
)
def test_a_black_and_white_mask_reads_alike_however_it_was_saved(run, root, store):
    write_labels(root, *map(store, (stripes(0, 0, 0, 1), stripes(0), stripes(1))))
    (root / "dataset.yaml").write_text("classes: [background, crack]")
    for encoding in (None, "{0: background, 255: crack}"):
        assert prepare(run, "folder", root, encoding=encoding)["class_pixels"] == {"background": 6720, "crack": 4800}
