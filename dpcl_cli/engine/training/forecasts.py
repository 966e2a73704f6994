"""When a training will end: holding it to a budget, and warning of one that would take days."""

import time

from dpcl_cli.progress import duration

JUDGED_AFTER_SECONDS = 5
DAY_SECONDS = 24 * 3600
TOLERANCE = 0.03


class Clock:
    """Counts the seconds of all attempts at one training."""

    def __init__(self, budget: float | None) -> None:
        self.budget, self.has_judged = budget, False
        self.start(0)

    def start(self, spent: float) -> None:
        self._zero = time.monotonic() - spent
        self._began = spent
        self._first: tuple[int, float] | None = None

    @property
    def spent(self) -> float:
        return time.monotonic() - self._zero

    def seconds_per_step(self, step: int) -> float | None:
        """Call it after each step. An attempt's first one tunes and compiles, and is left out."""
        self._first = self._first or (step, self.spent)
        steps, seconds = step - self._first[0], self.spent - self._first[1]
        return seconds / steps if steps and seconds >= JUDGED_AFTER_SECONDS else None

    def fitting_steps(self, step: int, steps: int) -> int:
        """The total that ends on time at the pace so far. Within the tolerance, it stays `steps`."""
        pace = self.seconds_per_step(step)
        if self.budget is None or pace is None or step == steps:
            return steps
        if abs(self.spent + (steps - step) * pace - self.budget) <= TOLERANCE * self.budget:
            return steps
        return step + max(round((self.budget - self.spent) / pace), 1)

    def warning(self, section: str, step: int, steps: int, on_gpu: bool) -> str | None:
        """Given once at most."""
        pace = self.seconds_per_step(step)
        if pace is None and not on_gpu and self.spent - self._began > 12 * JUDGED_AFTER_SECONDS:
            pace = self.spent - self._began  # one such step says enough
        if self.has_judged or pace is None:
            return None
        self.has_judged = True
        if self.budget or (steps - step) * pace <= DAY_SECONDS:
            return None
        return (
            f"Warning: at {pace:.3g} s a step, train-{section} will take {duration((steps - step) * pace / 3600)}. "
            "Ctrl-C saves and stops it. `dpcl run --recipe auto --minutes 30` plans a training for the time that you "
            f"have. Or lower {section}.steps, or use {'more --devices' if on_gpu else 'a GPU'}."
        )
