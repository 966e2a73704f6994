"""An option or a setting that is given twice loses no value in silence."""

import pytest
import typer

from dpcl_cli.cli.main import app
from dpcl_cli.cli.repeats import LISTS, NOTICES

COMMANDS = typer.main.get_command(app).commands


def parsed(command, *words):
    context = COMMANDS[command].make_context(command, list(words))
    return context.params, context.meta[NOTICES]


@pytest.mark.parametrize(
    ("line", "key", "value"),
    [
        ("evaluate --targets a --targets=b,c", "targets", "a,b,c"),
        ("run --source a --steps 3 --source b", "source", "a,b"),
        ("tta --mode c --targets a --mode e", "mode", "c,e"),
        ("tta a.png --mode c --mode e", "mode", "e"),
        ("prepare folder --classes soil --classes crop,weed", "classes", "soil,crop,weed"),
        ("prepare folder --classes soil,crop --classes crop,soil", "classes", "crop,soil"),
        ("prepare folder --classes soil,crop --classes soil,weed", "classes", "soil,crop,weed"),
        ("run --steps=5 --steps 7", "steps", 7),
    ],
)
def test_lists_are_joined_and_otherwise_the_last_value_wins(line, key, value):
    params, (notice,) = parsed(*line.split())
    assert params[key] == value and str(value) in notice


@pytest.mark.parametrize(
    "line",
    [
        "run --steps 5 --steps=5 --json --json --set a=1 --set b=2",
        "predict --out a -- --out b",
        "predict a.png --seg --out --out b",
        "prepare folder --split-file a --split-file b",
    ],
)
def test_nothing_is_said_where_nothing_is_lost(line):
    assert parsed(*line.split())[1] == []


@pytest.mark.parametrize("name", COMMANDS)
def test_every_option_of_every_command_tells_of_a_lost_value(name):
    required = ["x" for each in COMMANDS[name].params if each.required]
    for option in (each for each in COMMANDS[name].params if each.param_type_name == "option"):
        if not option.is_flag and not option.multiple and (flag := option.opts[0]) not in LISTS:
            (notice,) = parsed(name, *required, flag, "2", flag, "1")[1]
            assert notice == f"Warning: {flag} is given 2 times. Using '1' and ignoring '2'."


@pytest.mark.parametrize(
    ("words", "warning"),
    [
        ("--seed 1 --seed 2", "Warning: --seed is given 2 times. Using '2' and ignoring '1'.\n"),
        ("--set seed=1 --set seed=2", "Warning: seed is given 2 times. Using 2 and ignoring 1.\n"),
        ("--seed 2 --set seed=1", "Warning: seed is given 2 times. Using 2 and ignoring 1.\n"),
        ("--seed 2 --set seed=2 --set seg.lr=1e-3 --set seg.lr=0.001", ""),
    ],
)
def test_the_warning_names_the_value_that_is_used(dpcl, words, warning):
    assert dpcl("settings", *words.split())["settings"]["seed"] == 2
    assert dpcl.said == warning
