"""What follows from a training's speed: the steps that fit a budget, and warnings of days or of waiting for data."""

from dpcl_cli.cores import own_cores
from dpcl_cli.engine.training.step_timer import StepTimer
from dpcl_cli.progress import duration

BUDGET_TOLERANCE = 0.03
HOPELESS_HOURS = 24
STARVED_SHARE = 0.25


def steps_left_within(budget: float, timer: StepTimer, left: int) -> int:
    """How many more end on time at the speed so far. Within the tolerance, it stays `left`."""
    each, remaining = timer.seconds_per_step, budget - timer.total_seconds
    if each is None or not left or abs(left * each - remaining) <= BUDGET_TOLERANCE * budget:
        return left
    return max(round(remaining / each), 1)


def length_warning(section: str, seconds_per_step: float, left: int, on_gpu: bool) -> str | None:
    if (hours := left * seconds_per_step / 3600) <= HOPELESS_HOURS:
        return None
    return (
        f"Warning: at {seconds_per_step:.3g} s a step, train-{section} will take {duration(hours)}. "
        "Ctrl-C saves and stops it. `dpcl run --recipe auto --minutes 30` plans a training for the time that you "
        f"have. Or lower {section}.steps, or use {'more or faster GPUs' if on_gpu else 'a GPU'}."
    )


def waiting_warning(share: float, workers: int) -> str | None:
    if share < STARVED_SHARE:
        return None
    return f"Training waits for its data {share:.0%} of the time. {loader_cure(workers)}"


def loader_cure(workers: int) -> str:
    cores = own_cores()
    if workers < cores:
        return f"Add --set runtime.workers={cores}. If that does not help, copy the dataset to a faster disk."
    return (
        f"Give each process more cores than its {cores} (under SLURM, pass --cpus-per-task to srun itself). "
        "If the dataset is on a slow or shared disk, copy it to a local one, "
        f"or add --set runtime.workers={2 * workers}."
    )
