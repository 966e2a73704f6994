"""Windows and macOS, by stand-ins."""

import errno
import json
import ntpath
import os
import signal
import stat
import sys
import threading
from contextlib import nullcontext
from pathlib import Path, PureWindowsPath
from types import SimpleNamespace

import pytest

from dpcl_cli import system
from dpcl_cli.data.annotations import patterns
from dpcl_cli.data.files.folders import find_images
from dpcl_cli.engine.hardware import launch
from dpcl_cli.runs.files import write_text
from tests.conftest import TINY
from tests.data.exports import text
from tests.data.geotiffs import write_geotiff
from tests.data.miniatures import photo, write_folder
from tests.faults.processes import CONTEXT
from tests.faults.windows import PEAK_BYTES, become_windows


@pytest.fixture
def windows(monkeypatch):
    monkeypatch.setattr(system, "sys", SimpleNamespace(platform="win32"))


def work_on_windows(folder, commands):
    os.chdir(folder)
    for number, name in enumerate(("out.txt", "errors.txt"), 1):
        os.dup2(os.open(name, os.O_WRONLY | os.O_CREAT), number)
    become_windows(folder)
    with open("held", "w"), pytest.raises(PermissionError):  # noqa: PTH123 - so the stand-in does refuse
        Path("held").unlink()

    from dpcl_cli.cli.main import main
    from dpcl_cli.engine.training import step_cost

    step_cost.MAX_STEPS = 1
    for command in commands:
        sys.argv = ["dpcl", *command]
        with pytest.raises(SystemExit) as ending:
            main()
        assert ending.value.code == 0, command
    sys.stdout.flush()


def test_every_stage_and_check_get_through_on_windows(tmp_path):
    write_folder(tmp_path / "città 東")
    write_geotiff(tmp_path / "scene.tif", photo(0))
    commands = [
        ["prepare", "folder", "città 東", "--recipe", str(TINY)],
        ["run", "--set", "runtime.checkpoint_every=1", "--set", "evaluate.targets=città 東"],
        ["predict", "città 東/images/val"],
        ["predict", "città 東/images/val", "--pick", "1", "--format", "coco", "--out", "drafts"],
        ["prepare", "folder", "drafts"],
        ["predict", "scene.tif", "--tiles"],
        ["status"],
        ["check", "--json"],
    ]
    process = CONTEXT.Process(target=work_on_windows, args=(tmp_path, commands))
    process.start()
    process.join()
    assert process.exitcode == 0, (tmp_path / "errors.txt").read_text("cp1252")[-3000:]
    said = (tmp_path / "out.txt").read_text("cp1252")
    assert json.loads(said[said.rindex("\n{\n") :])["stages"]["seg"]["peak_gb"] == PEAK_BYTES / 1e9
    assert "città \\u6771" in said and list(tmp_path.glob("predictions/*.labels.png"))


@pytest.mark.parametrize(("platform", "reported"), [("linux", 2**20), ("darwin", 2**30)])
def test_the_peak_is_in_bytes_whatever_unit_the_system_has(monkeypatch, platform, reported):
    monkeypatch.setattr(system, "sys", SimpleNamespace(platform=platform))
    monkeypatch.setattr("resource.getrusage", lambda _: SimpleNamespace(ru_maxrss=reported))
    assert system.peak_memory_bytes() == 2**30


@pytest.mark.parametrize(("busy_for", "content"), [(2, "new"), (99, "old")])
def test_a_file_that_a_reader_holds_is_replaced_once_it_is_free(windows, monkeypatch, tmp_path, busy_for, content):
    def replace(*paths):
        if next(attempts) < busy_for:
            raise PermissionError(errno.EACCES, "Access is denied")
        os.replace(*paths)  # noqa: PTH105

    attempts = iter(range(99))
    text(file := tmp_path / "stage.json", "old")
    monkeypatch.setattr(Path, "replace", replace)
    monkeypatch.setattr(system, "time", SimpleNamespace(sleep=lambda _: None))
    with nullcontext() if content == "new" else pytest.raises(PermissionError):
        write_text(file, "new")
    assert [each.read_text() for each in tmp_path.iterdir()] == [content]


def test_a_share_that_cannot_sync_folders_is_written_to(monkeypatch, tmp_path):
    def fsync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(os, "fsync", fsync)
    write_text(tmp_path / "run.json", "{}")
    assert (tmp_path / "run.json").read_text() == "{}"


def test_a_stop_from_another_thread_reaches_the_handler_on_windows(windows, monkeypatch):
    monkeypatch.delattr(os, "kill")  # which there would end the process
    received = threading.Event()
    previous = signal.signal(signal.SIGTERM, lambda *_: received.set())
    try:
        threading.Thread(target=system.ask_to_stop).start()
        assert any(received.wait(0.01) for _ in range(1000))
    finally:
        signal.signal(signal.SIGTERM, previous)


def test_on_windows_the_launcher_lets_its_processes_save_and_kills_them_at_a_second_ctrl_c(windows, monkeypatch):
    handlers, events = {}, []

    class Process:
        def __init__(self, *_, **__):
            pass

        def poll(self):
            if "killed" in events:
                return 1
            events.append("Ctrl-C")
            return handlers[signal.SIGINT](signal.SIGINT, None)

        def send_signal(self, number):
            raise ValueError(f"Unsupported signal: {number}")

        def kill(self):
            events.append("killed")

    monkeypatch.setattr(launch, "subprocess", SimpleNamespace(Popen=Process))
    monkeypatch.setattr(launch, "signal", SimpleNamespace(signal=handlers.__setitem__, SIGINT=signal.SIGINT))
    assert launch.launch(1, []) == 130 and events == ["Ctrl-C", "Ctrl-C", "killed"]


@pytest.mark.parametrize(
    ("word", "quoted"),
    [
        (r"C:\runs\a:v2", r"C:\runs\a:v2"),
        (r"C:\My Data\farm", r'"C:\My Data\farm"'),
        ("C:\\My Data\\", r'"C:\My Data\\"'),
        ("*/rgb|*/img", '"*/rgb|*/img"'),
        ('5" pipe', r'"5\" pipe"'),
        ("", '""'),
    ],
)
def test_suggested_commands_are_quoted_for_windows(windows, word, quoted):
    assert system.shell_line(["dpcl", word]) == f"dpcl {quoted}"


@pytest.mark.parametrize(("path", "written"), [(r"D:\farm\meta\a.txt", "meta/a.txt"), (r"C:\a.txt", "C:/a.txt")])
def test_recorded_paths_have_forward_slashes_on_any_drive(monkeypatch, path, written):
    monkeypatch.setattr(system, "os", SimpleNamespace(path=ntpath, sep="\\"))
    assert system.relative_path(path, PureWindowsPath(r"D:\farm")) == written


def test_a_pattern_may_start_with_a_drive(monkeypatch, tmp_path):
    monkeypatch.setattr(patterns, "PurePath", PureWindowsPath)
    (tmp_path / "C:/farm/rgb").mkdir(parents=True)
    assert [part.folder for part in patterns.match(tmp_path, "C:/*/rgb")] == ["C:/farm/rgb"]


def test_a_drives_colon_is_not_taken_for_a_version(trained):
    trained.run.rename(r"C:\runs\a")
    assert r"as in C:\runs\a:v1" in trained.refuses("cluster-styles", "--ssdp", r"C:\runs\a")
    assert "There is no run" not in trained.invoke("cluster-styles", "--ssdp", r"C:\runs\a:v1").stderr
    assert (trained.run / "ssdp/v1/weights.safetensors").is_file()


def test_deleted_images_on_a_drive_are_left_out(tmp_path):
    for name in ("a.png", "$RECYCLE.BIN/S-1-5/b.png"):
        text(tmp_path / name, "")
    assert find_images(tmp_path) == [tmp_path / "a.png"]


def test_a_dataset_takes_no_name_that_the_disk_would_mistake(prepared, windows, tmp_path):
    assert prepared.follows("prepare", "folder", tmp_path / "town", "--as", "Aux")["name"] == "data-Aux"
    (prepared.run / "data/Town").symlink_to("town")  # as on a disk that ignores case
    assert prepared.follows("prepare", "folder", tmp_path / "town", "--as", "Town")["name"] == "Town-2"
