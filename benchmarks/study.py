"""What the accuracy studies share. All goes through the `dpcl` command, so an interrupted study continues."""

import json
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean, stdev
from typing import Any


def dpcl(run: Path, *arguments: object) -> Any:
    command = [sys.executable, "-m", "dpcl_cli", *map(str, arguments), "--run", str(run), "--json"]
    result = subprocess.run(command, stdout=subprocess.PIPE, check=False)
    if result.returncode:
        sys.exit(result.returncode)
    return json.loads(result.stdout)


def as_options(changes: Sequence[str]) -> list[str]:
    return [word for change in changes for word in ("--set", change)]


def over_seeds(values: Sequence[float]) -> str:
    return f"{fmean(values):.1f} ± {stdev(values):.1f}" if len(values) > 1 else "".join(f"{v:.1f}" for v in values)


def print_table(titles: Sequence[str], columns: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    print(f"| {' | '.join([*titles, *columns])} |\n|{'---|' * len(titles)}{'--:|' * len(columns)}")
    print("\n".join(f"| {' | '.join(row)} |" for row in rows))
