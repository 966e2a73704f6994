"""metrics.jsonl, with one line for each step, and the same as TensorBoard events.

Timings go to speed.jsonl, so that the same training always gives the same metrics.jsonl.
"""

import json
import os
from pathlib import Path

from dpcl_cli.runs.files import write_text

Row = dict[str, float]


def read_rows(path: Path) -> list[Row]:
    """The whole lines of a log; a kill may have cut the last one short."""
    rows = []
    for line in path.read_bytes().splitlines() if path.is_file() else []:
        try:
            rows.append(json.loads(line))
        except ValueError:
            break
    return rows


class MetricsLog:
    def __init__(self, folder: Path, step: int, tensorboard: bool) -> None:
        """Continue after `step`, dropping the lines that a lost attempt wrote beyond it."""
        self.path = folder / "metrics.jsonl"
        rows = [row for row in read_rows(self.path) if row["step"] <= step]
        write_text(self.path, _lines(rows))
        self.speed_path = folder / "speed.jsonl"
        write_text(self.speed_path, _lines([row for row in read_rows(self.speed_path) if row["step"] <= step]))
        self.last_row = rows[-1] if rows else {}
        self.events = None
        if tensorboard:
            from torch.utils.tensorboard import SummaryWriter

            self.events = SummaryWriter(folder / "tensorboard", purge_step=step + 1)

    def append(self, rows: list[Row], pace: Row) -> None:
        with self.path.open("a", newline="") as file:
            file.write(_lines(rows))
            file.flush()
            os.fsync(file.fileno())
        self.last_row = rows[-1]
        with self.speed_path.open("a", newline="") as file:
            file.write(_lines([timed := {"step": rows[-1]["step"], **pace}]))
        self._add_events([*rows, timed])

    def add_to_last(self, scores: Row) -> None:
        if scores and self.last_row:
            write_text(self.path, _lines([*read_rows(self.path)[:-1], self.last_row | scores]))
            self._add_events([{"step": self.last_row["step"], **scores}])

    def _add_events(self, rows: list[Row]) -> None:
        if self.events:
            for row in rows:
                for name in row.keys() - {"step"}:
                    self.events.add_scalar(name, row[name], row["step"])
            self.events.flush()

    def close(self) -> None:
        if self.events:
            self.events.close()


def _lines(rows: list[Row]) -> str:
    return "".join(json.dumps(row) + "\n" for row in rows)
