"""A Python call as the command that does the same: for the run to record, and to start on several devices."""

import codecs
import json
import os
import re
import subprocess
import sys
from collections.abc import Mapping
from tempfile import TemporaryFile
from typing import Any

from dpcl_cli.errors import DpclError

FLAGS = {"start_from": "--from"}  # the other keywords are spelled as their options


def plain(value: Any) -> Any:
    """What JSON would make of it. Paths become text, and NumPy's numbers become Python's."""
    if isinstance(value, Mapping):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def plain_settings(settings: Any) -> dict[str, Any]:
    if settings and not isinstance(settings, Mapping):
        raise DpclError(f"settings cannot be {settings!r}: it should be a dict, such as {{'seg.lr': 0.01}}.")
    return plain(settings or {})


def as_typed(value: Any) -> str | None:
    """An option's value as text. A list gets commas, and None stays, since the option is then not given."""
    value = plain(value)
    if isinstance(value, list):
        if with_comma := [each for each in value if "," in str(each)]:
            raise DpclError(
                f"The name '{with_comma[0]}' has a comma, which dpcl uses to separate names. Remove the comma."
            )
        return ",".join(map(str, value))
    if isinstance(value, dict):
        return json.dumps(value, ensure_ascii=False)
    return None if value is None else str(value)


def option_words(keywords: Mapping[str, Any], command: str = "") -> list[str]:
    words = []
    for name, value in keywords.items():
        flag = FLAGS.get(name, f"--{name.replace('_', '-')}")
        if name == "settings":
            for key, each in plain_settings(value).items():
                words += ["--set", f"{key}={json.dumps(each, ensure_ascii=False, default=str)}"]
        elif (command, name, value) == ("train-seg", "tiles", False):  # which `auto` might otherwise turn on
            words.append("--no-tiles")
        elif isinstance(value, bool):
            words += [flag] if value else []
        elif (text := as_typed(value)) is not None:
            words += [flag, text]
    return words


def result_of(arguments: list[str]) -> dict[str, Any]:
    """The JSON of `dpcl` with these arguments, run as a process of its own. Its notices are passed on."""
    command = [sys.executable, "-m", "dpcl_cli", *arguments, "--json"]
    environment = {**os.environ, "PYTHONIOENCODING": "utf-8"}  # Windows would write a pipe in its code page
    with (
        TemporaryFile() as output,
        subprocess.Popen(command, stdout=output, stderr=subprocess.PIPE, env=environment) as process,
    ):
        try:
            said = _pass_on_notices(process)
        except KeyboardInterrupt:
            process.terminate()  # it may have been interrupted too, and a second SIGINT would not let it save
            _pass_on_notices(process)
            process.wait()
            raise
        if status := process.wait():
            error = re.search(r"(?s)Error(?: in process [^:]+)?: (.+)", said)
            raise DpclError(error[1].strip() if error else f"The processes ended with the status {status}.")
        output.seek(0)
        return json.load(output)


def _pass_on_notices(process: "subprocess.Popen[bytes]") -> str:
    """Through `sys.stderr`, since a notebook shows nothing else."""
    assert process.stderr
    pieces, descriptor = [], process.stderr.fileno()
    for piece in codecs.iterdecode(iter(lambda: os.read(descriptor, 2**16), b""), "utf-8", "replace"):
        print(piece, end="", file=sys.stderr, flush=True)
        pieces.append(piece)
    return "".join(pieces)
