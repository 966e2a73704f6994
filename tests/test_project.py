"""The shape of the project, and that its manual tells the truth."""

import ast
import importlib
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from PIL import Image

from benchmarks.scenes import write_clip
from docs.generate import pages
from dpcl_cli.cli.main import app
from dpcl_cli.engine.inference import scoring
from dpcl_cli.engine.training import step_cost
from dpcl_cli.recipes import DEFAULTS, descriptions
from tests.conftest import TINY
from tests.data import miniatures
from tests.stages.test_auto import SMALL

ROOT = Path(__file__).parents[1]
MANUAL = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
ROOMS = re.findall(r"^\| `([\w/]+?)(?:/|\.py)` \|", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE)
SOURCES = [file.relative_to(ROOT / "dpcl_cli") for file in ROOT.glob("dpcl_cli/**/*.py")]


def imports_of(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def depth(module):
    """The place of a module's room in the table of docs/architecture.md. The small helpers lie below all."""
    rooms = [room for room in ROOMS if f"{module}/".startswith(f"{room}/")]
    return ROOMS.index(max(rooms, key=len)) if rooms else len(ROOMS)


def anchors_of(page):
    """The anchors that GitHub gives a page's headings."""
    prose = re.sub(r"^```.*?^```", "", page.read_text(), flags=re.MULTILINE | re.DOTALL)
    headings = re.findall(r"^#+ (.+)", prose, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_imports_point_down_the_rooms():
    barred = {"method": ("data", "runs"), "models": tuple({file.parts[0] for file in SOURCES} - {"models"})}
    for file in (file for file in SOURCES if file.stem != "__main__" and file != Path("__init__.py")):
        module = file.with_suffix("").as_posix()
        for name in imports_of(ROOT / "dpcl_cli" / file):
            package, _, inner = name.replace(".", "/").partition("/")
            assert package != "torch" or depth(module) <= depth("models"), f"{file} imports torch"
            if package == "dpcl_cli":
                assert depth(inner) >= depth(module), f"{file} imports {inner}"
                assert inner.partition("/")[0] not in barred.get(file.parts[0], ()), f"{file} imports {inner}"


def test_every_folder_is_a_room_of_the_table():
    folders = {file.parent.as_posix() for file in SOURCES}
    assert folders - {".", "engine", "stages/report", "stages/check", "stages/auto", "stages/export"} <= set(ROOMS)


@pytest.mark.parametrize("arguments", [["--help"], ["train-seg", "--help"], ["status"]])
def test_help_and_status_import_nothing_heavy(trained, arguments):
    command = [sys.executable, "-X", "importtime", "-m", "dpcl_cli", *arguments]
    report = subprocess.run(
        command, env={"DPCL_RUN": str(trained.run), "PYTHONPATH": str(ROOT)}, capture_output=True, text=True, check=True
    )
    imported = {line.rpartition("|")[2].strip() for line in report.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"torch", "numpy", "cv2", "dpcl_cli.config"}


@pytest.mark.parametrize("name", [command.name for command in app.registered_commands])
def test_every_help_has_an_example_with_real_options(dpcl, name):
    text, example = dpcl.invoke(name, "--help").stdout.split("Example:")
    assert f"dpcl {name}" in example
    assert all(flag in text for flag in re.findall(r"--[\w-]+", example))


def test_generated_pages_are_current():
    assert all(descriptions().values())
    assert all(file.read_text() == text for file, text in pages().items()), "run `just docs`"


@pytest.mark.parametrize("page", MANUAL, ids=lambda page: page.name)
def test_links_and_settings_in_the_manual_exist(page):
    text = page.read_text()
    assert [link for link in re.findall(r"\]\((?!http)([^)#]+)", text) if not (page.parent / link).exists()] == []
    sections = re.findall(r"\]\((?!http)([^)#]*)#([^)]+)", text)
    assert [f"{file}#{to}" for file, to in sections if to not in anchors_of(page.parent / (file or page.name))] == []
    named = re.findall(r"[` ]((?:ssdp|styles|seg|tta|predict|evaluate|runtime)\.[a-z_.]*[a-z])", text)
    assert [name for name in named if not any(key.startswith(name) for key in DEFAULTS)] == []


def test_the_method_page_names_real_functions():
    table = (ROOT / "docs/method.md").read_text().split("## Where each equation is")[1].split("##")[0]
    functions = re.findall(r"`(\w+)\.(\w+)`", table)
    assert functions and all(
        hasattr(importlib.import_module(f"dpcl_cli.method.{module}"), name) for module, name in functions
    )


def test_the_readmes_commands_run(dpcl, tmp_path, monkeypatch):
    """On miniature datasets and with tiny networks. `.ci/run` runs its `just` commands and the real demo."""
    monkeypatch.setattr(step_cost, "MAX_STEPS", 1)
    monkeypatch.setattr(scoring, "MAPILLARY_SIDE", 64)
    miniatures.save(Path("photos/street.png"), miniatures.photo(0))
    miniatures.save(Path("new-camera/street.png"), miniatures.photo(9))
    write_clip(Path("drive.mp4"), 2, (48, 64))
    lines = re.findall(r"^(?:\$ )?dpcl (.*)", (ROOT / "README.md").read_text(), re.MULTILINE)
    assert len(lines) > 8
    for command, *arguments in (shlex.split(line, comments=True) for line in lines):
        if command == "prepare" and "drafts" not in arguments:
            kind, name = arguments[0], Path(arguments[1]).name
            folder = getattr(miniatures, f"write_{kind}")(tmp_path / name)
            dpcl.run = tmp_path / ("own" if kind == "folder" else "paper")
            arguments = [kind, folder, "--recipe", TINY]
        elif "auto" in arguments:
            arguments += ["--steps", 1, *(() if "--from" in arguments else SMALL)]
        elif command == "export":  # which is slow, and has tests of its own
            arguments += ["--help"]
        result = dpcl.invoke(command, *arguments)
        assert result.exit_code == 0, result.output


def test_the_python_example_runs(trained):
    Path("runs").mkdir()
    trained.run.rename("runs/demo")
    miniatures.save(Path("street.png"), miniatures.photo(0))
    exec((ROOT / "docs/python.md").read_text().split("```python")[1].split("```")[0], {})
    assert Image.open("classes.png").size == Image.open("projected.png").size == (80, 48)
