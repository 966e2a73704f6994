import pytest

from dpcl_cli.data.annotations.class_lists import MAX_BYTES, read_class_list
from dpcl_cli.errors import DpclError

PLAIN = [("soil", 0, None), ("sugar beet", 1, None)]
NUMBERED = [("soil", 3, None), ("sugar beet", 7, None)]
PAINTED = [("soil", 0, 0x010203), ("sugar beet", 1, 0xFF0080)]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("soil\nSugar  Beet\n", PLAIN),
        ("__ignore__\nsoil\n\nsugar beet", PLAIN),
        ("name\nsoil\nsugar beet", PLAIN),
        ("soil, sugar beet", PLAIN),
        ("class 1\nclass 2", [("class 1", 0, None), ("class 2", 1, None)]),
        *(
            (f"Pixel Value{gap}Class\n3{gap}soil\n7{gap}sugar beet", NUMBERED)
            for gap in (", ", ";", "\t", "|", ": ", " ")
        ),
        ('sep=;\nMy classes;\n"soil";"3.0"\n;\n"sugar beet";"7"', NUMBERED),
        ("3, 10\n7, 20", [("10", 3, None), ("20", 7, None)]),
        ("# label:color_rgb:parts:actions\nsoil:1,2,3::\nsugar beet:255,0,128:leaf,root:", PAINTED),
        ("name,r,g,b\nsoil, 1, 2, 3\nsugar beet, 255, 0, 128", PAINTED),
        ("name,b,g,r\nsoil,3,2,1\nsugar beet,128,0,255", PAINTED),
        ("name,r,g,b,id\nsoil,1,2,3,0\nsugar beet,255,0,128,1", PAINTED),
        ("name,r,g,b,class_11\nsoil,1,2,3,1\nsugar beet,255,0,128,1", PAINTED),
        (",id,name\n0,3,soil\n1,7,sugar beet", NUMBERED),
        ("1 2 3\tsoil\n255 0 128\tsugar beet", PAINTED),
        ("1 2 3 soil\n255 0 128 sugar beet", PAINTED),
        ("0,soil,#010203\n1,sugar beet,#FF0080", PAINTED),
        ('soil,"(1, 2, 3)"\nsugar beet,"(255, 0, 128)"', PAINTED),
    ],
)
def test_every_spelling_of_a_list(tmp_path, text, expected):
    (path := tmp_path / "classes.txt").write_text(text)
    assert read_class_list(path) == expected


@pytest.mark.parametrize(
    "text",
    [
        '{"7": "sugar beet", "3": "soil"}',
        '{"soil": 3, "sugar beet": 7}',
        '[{"id": 3, "name": "soil"}, {"name": "sugar beet", "id": 7}]',
    ],
)
def test_json_leads_either_way(tmp_path, text):
    (path := tmp_path / "classes.json").write_text(text)
    assert read_class_list(path) == NUMBERED


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,0,0,300\nb,1,1,1", "outside 0 to 255"),
        ("a\n" * MAX_BYTES, "limit"),
        ("a,1,1,1\nb,n/a,2,2\nc,3,3,3", "line of 'b'"),
    ],
    ids=["colour", "size", "gap"],
)
def test_a_bad_list_is_refused(tmp_path, text, message):
    (path := tmp_path / "classes.txt").write_text(text)
    with pytest.raises(DpclError, match=message):
        read_class_list(path)
