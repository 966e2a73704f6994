import codecs
import json
import random

import pytest

from dpcl_cli.errors import DpclError
from dpcl_cli.textfiles import MAX_YAML_BYTES, parse_yaml, read_text, read_yaml

TEXT = "name: forêt\nlr: 1e-3\nclasses:\n  - on\n  - no\n"
MEANING = {"name": "forêt", "lr": 0.001, "classes": ["on", "no"]}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "a.yaml").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "a.yaml"

    return save


@pytest.mark.parametrize("codec", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
def test_unicode_forms_and_line_ends_read_alike(saved, codec, mark):
    for line_end in ("\n", "\r\n", "\r"):
        assert read_text(saved((mark + TEXT.replace("\n", line_end)).encode(codec))) == TEXT


@pytest.mark.parametrize(("old", "new"), [(" ", "\u00a0"), ("\n", " \t\n"), (": ", ":\t"), ("\n", "\n\t# note\n\n")])
def test_stray_spaces_are_harmless(saved, old, new):
    assert read_yaml(saved(TEXT.replace(old, new))) == MEANING


def test_a_code_page_matters_only_outside_comments(saved):
    assert read_yaml(saved("# forêt\na: 1  # été\n".encode("cp1252"))) == {"a": 1}
    for line in ("b: forêt", 'b: "a #ê"', "b: a#ê"):
        with pytest.raises(DpclError, match=r"a\.yaml, line 2.*UTF-8"):
            read_text(saved(f"a: 1\n{line}\n".encode("cp1252")))


def test_scalars_are_those_of_yaml_1_2():
    parsed = parse_yaml("[1E3, -.5, 010, 120_000, 1:30, 2024-01-02, off, True, null, '1']", "--set")
    assert json.dumps(parsed) == '[1000.0, -0.5, 10, 120000, "1:30", "2024-01-02", "off", true, null, "1"]'


def test_aliases_and_merges_work():
    assert parse_yaml("a: &base {x: 1, y: 2}\nb: {<<: *base, y: 3}", "text")["b"] == {"x": 1, "y": 3}


def test_an_empty_file_is_an_empty_mapping(saved):
    assert read_yaml(saved("")) == read_yaml(saved("# nothing\n")) == {}


LAUGHS = "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(20))
REFUSALS = {
    "line 3: 'a' is given twice": "a: 1\nb: 2\na: 3\n",
    "line 2: indent with spaces": "a:\n\tb: 1\n",
    "line 1: expected ','": "a: [1, 2",
    "line 2: remove the control character": "a: 1\nb: \x07\n",
    "could not determine a constructor": "a: !!python/name:os.getcwd\n",
    "does not fit its !!tag": "a: !!int one\n",
    "key: value": "a:1\n",
    "nested deeper": "a: " + "[" * 5000,
    "refers to itself": "a: &a [*a]\n",
    "20,000 values": LAUGHS,
    "over the limit": "#" * (MAX_YAML_BYTES + 1),
    "not a text file": b"\x89PNG\r\n\x1a\n\0\0\0",
    "damaged": codecs.BOM_UTF16_LE + b"a\0b",
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals_name_the_file_and_the_cause(saved, message):
    with pytest.raises(DpclError, match=rf"a\.yaml.*{message}"):
        read_yaml(saved(REFUSALS[message]))


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(DpclError, match=r"gone\.yaml"):
        read_yaml(tmp_path / "gone.yaml")


def test_any_text_parses_or_is_refused_with_a_message():
    generator, outcomes = random.Random(0), set()
    pieces = [*"[]{}:,-?&*!|>'\"#%\n\t \u2028\x85", "a", ": ", "- ", "1", "<<", "&a ", "*a", "!!set ", "---\n"]
    for _ in range(1500):
        try:
            parse_yaml("".join(generator.choices(pieces, k=generator.randint(1, 10))), "text")
            outcomes.add("parsed")
        except DpclError:
            outcomes.add("refused")
    assert outcomes == {"parsed", "refused"}
