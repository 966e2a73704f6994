"""`Run.prepare`, `Run.train` and `Run.evaluate`, against their commands."""

import inspect
import io
import json
import logging
import os
import random
import shlex
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
import typer.main

from dpcl_cli import DpclError, Run, allocator, open_run
from dpcl_cli.cli.main import app
from dpcl_cli.command_lines import option_words, result_of
from dpcl_cli.engine.training.trainer import Trainer
from dpcl_cli.errors import STOP_SIGNALS
from dpcl_cli.progress import progress_bar
from dpcl_cli.stages import calls
from tests.conftest import TINY, Dpcl
from tests.data.miniatures import photo, write_folder

COMMANDS = {"prepare": Run.prepare, "train-seg": Run.train, "evaluate": Run.evaluate}
KEYWORDS = {"--as": "name", "--set": "settings", "--split-file": "split_files", "--from": "start_from"}


def options_of(command):
    """The keyword that each of a command's flags should have."""
    flags = {each.opts[0] for each in typer.main.get_command(app).commands[command].params} - {"--run", "--json"}
    return {flag: KEYWORDS.get(flag, flag.removeprefix("--").replace("-", "_")) for flag in flags}


def recorded_command(version):
    return json.loads(Path(version["path"], "stage.json").read_text())["command"][1:]


@pytest.mark.parametrize("command", COMMANDS)
def test_every_option_has_its_keyword(command):
    assert {*options_of(command).values()} == inspect.signature(COMMANDS[command]).parameters.keys() - {"self"}


@pytest.mark.parametrize("command", COMMANDS)
def test_every_keyword_arrives_as_its_option_does(dpcl, command, monkeypatch):
    def arrived(first, *others, **options):
        context = first({}) if callable(first) else first
        raise DpclError(repr([context.recipe.name, sorted(context.overrides.items()), others[1:], options]))

    monkeypatch.setattr(calls, command.replace("-", "_"), arrived)
    values = {"recipe": "demo", "device": "cpu", "precision": "bf16", "seed": 1, "steps": 2, "limit": 3, "devices": 1}
    values |= {"minutes": 4.0, "val_share": 0.5, "settings": {"seg.lr": 6}, "split_files": ["list"]}
    typed = {"settings": ["seg.lr=6"], "split_files": ["list"]}
    keywords, words = {}, ["kind", "path"] if command == "prepare" else []
    for flag, name in options_of(command).items():
        if COMMANDS[command].__annotations__[name] in (bool, bool | None):
            values[name], typed[name] = True, []
        keywords[name] = values.get(name, name)
        words += [flag, *typed.get(name, [keywords[name]])] if flag.startswith("--") else []
    with pytest.raises(DpclError) as error:
        COMMANDS[command](open_run(dpcl.run, create=True), **keywords)
    assert dpcl.refuses(command, *words) == f"Error: {error.value}\n"
    if command != "prepare":  # which records its command by itself
        assert dpcl.refuses(command, *option_words(keywords)) == f"Error: {error.value}\n"


def test_a_new_run_gets_what_the_commands_give(dpcl, tmp_path):
    folder, typed = write_folder(tmp_path / "town"), Dpcl(tmp_path / "typed")
    with pytest.raises(DpclError, match="create=True"):
        open_run(dpcl.run)
    run = open_run(dpcl.run, create=True)
    results = [
        run.prepare("folder", folder, recipe=TINY, classes=["soil", "crop"], encoding={0: "soil", 1: "crop"}),
        run.train(steps=np.int64(2), settings={"seg": {"lr": 1e-5}}, device=torch.device("cpu")),
        run.evaluate(targets=["town"], limit=1),
    ]
    expected = [
        typed(
            "prepare", "folder", folder, "--recipe", TINY, "--classes", "soil,crop", "--encoding", "{0: soil, 1: crop}"
        ),
        typed("train-seg", "--steps", 2, "--set", "seg.lr=1e-5"),
        typed("evaluate", "--targets", "town", "--limit", 1),
    ]
    assert results == json.loads(json.dumps(expected).replace("typed", "run"))
    assert [dpcl(*recorded_command(result)) for result in results[1:]] == results[1:]
    assert open_run(dpcl.run, create=True).segmenters == ["v1"]


def test_mistakes_are_refused(trained):
    run = open_run(trained.run)
    with pytest.raises(DpclError, match=r"Did you mean 'seg\.lr'"):
        run.train(settings={"seg.lrr": 1})
    for devices in (1, 2):
        with pytest.raises(DpclError, match="should be a dict"):
            run.train(settings=["seg.lr=1"], devices=devices)
    with pytest.raises(DpclError, match="has a comma"):
        run.prepare("folder", ".", classes=["soil", "crop, young"])
    with pytest.raises(TypeError, match="step"):
        run.train(step=1, devices=2)
    with pytest.raises(DpclError, match="--devices"):
        run.train(devices=0)


def process_state():
    return (
        [signal.getsignal(number) for number in STOP_SIGNALS],
        (torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()),
        (torch.get_num_threads(), torch.backends.cudnn.benchmark, torch.is_grad_enabled()),
        logging.getLogger("timm").level,
        {name: value for name, value in os.environ.items() if name.startswith(("OMP", "GOMP", "THP", "OPENCV"))},
    )


def test_the_callers_process_is_left_as_it_was(trained, monkeypatch):
    changes = []
    monkeypatch.setattr(allocator, "_set_option", lambda *option: changes.append(option))
    monkeypatch.setattr(logging.getLogger("timm"), "level", logging.INFO)
    run = open_run(trained.run)
    with torch.no_grad():
        before = process_state()
        run.prepare("folder", write_folder(Path("big"), size=(72, 80)))
        run.train(backbone="timm:test_resnet", steps=1)
        run.evaluate(targets="big", limit=1, settings={"predict.max_pixels": 4096})
        run.model().segment(photo(0))
        assert process_state() == before
    assert changes == []


@pytest.mark.parametrize("mode", [torch.inference_mode, lambda: torch.autocast("cpu")])
def test_a_model_predicts_the_same_in_the_callers_modes(trained, mode):
    run, image = open_run(trained.run), photo(0)
    expected = run.model().probabilities(image, tta="c+e")
    with mode():
        assert np.array_equal(run.model().probabilities(image, tta="c+e"), expected)


def test_the_error_of_a_process_arrives_whole_in_any_code_page(monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    with pytest.raises(DpclError, match="città東"):
        result_of(["status", "--città東"])


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_and_the_same_call_resumes_on_any_thread(trained, trained_original, number, monkeypatch, capsys):
    (trained.run / "seg/v1").rename(trained.run / "whole")
    run, step, handled = open_run(trained.run), Trainer.step, []

    def interrupted_step(trainer, batch, index):
        if index == 1:
            signal.raise_signal(number)
        return step(trainer, batch, index)

    monkeypatch.setattr(Trainer, "step", interrupted_step)
    previous = signal.signal(signal.SIGTERM, lambda number, _: handled.append(number))
    try:
        with pytest.raises(KeyboardInterrupt, match="step 2 is saved"):
            run.train()
    finally:
        signal.signal(signal.SIGTERM, previous)
    assert handled == [number] * (number == signal.SIGTERM)
    assert shlex.split(trained("status")["next"]) == ["dpcl", "train-seg"]
    with ThreadPoolExecutor(1) as pool:
        weights = Path(pool.submit(run.train).result()["weights"])
    assert "Resuming from step 2." in capsys.readouterr().err
    assert weights.read_bytes() == (trained.run / "whole" / weights.name).read_bytes()


def test_several_devices_score_as_one(trained, capsys):
    run = open_run(trained.run)
    together = run.evaluate(limit=3, devices=2)
    assert "city" in capsys.readouterr().err and "--devices" in recorded_command(together)
    (trained.run / "eval/v1").rename(trained.run / "together")
    assert run.evaluate(limit=3) == together


def test_a_bar_in_a_notebook_redraws_one_line(monkeypatch):
    stream = type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})()
    monkeypatch.setattr(sys, "stderr", stream)
    with progress_bar("train", 2, "step") as bar:
        bar.last_print_t -= 1  # as if a second had passed
        bar.update()
        assert stream.getvalue().count("\r") == 2 and "1/2" in stream.getvalue() and "\n" not in stream.getvalue()
