"""The options that commands share, and the decorator that adds them."""

import inspect
import json
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dpcl_cli.cli.failures import USER_ERROR, explained_failures
from dpcl_cli.cli.repeats import NOTICES, RepeatsCommand, merge_settings
from dpcl_cli.cores import tune_threads
from dpcl_cli.errors import DpclError
from dpcl_cli.progress import is_main_process, say

if TYPE_CHECKING:
    from dpcl_cli.settings.context import Context

DEFAULT_RUN = Path("runs/default")

app = typer.Typer(
    help="Train a segmenter on one labelled domain, and segment domains that it has never seen.",
    epilog="Example: dpcl run --recipe demo",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
)


def option(name: str, metavar: str, help: str) -> Any:
    return typer.Option(name, metavar=metavar, help=help, show_default=False)


Source = Annotated[
    str | None, option("--source", "A,B", "One or more datasets to train on. Default: the first with a training split.")
]
Start = Annotated[str | None, option("--from", "VERSION", "Fine-tune this segmenter, as v1 or OTHER_RUN:v1.")]
Steps = Annotated[int | None, option("--steps", "N", "Optimizer steps.")]
Backbone = Annotated[
    str | None, option("--backbone", "NAME", "resnet50, mobilenetv2, shufflenetv2, facebook/dinov2-small or timm:NAME.")
]
Weights = Annotated[
    str | None, option("--weights", "FILE|imagenet|none", "The backbone's initial weights: a file or a model folder.")
]
Ssdp = Annotated[str | None, option("--ssdp", "VERSION", "The projector, as v2 or OTHER_RUN:v2. Default: the newest.")]
SsdpOrNone = Annotated[str | None, option("--ssdp", "VERSION|none", "The projector, as v2 or OTHER_RUN:v2, or none.")]
Seg = Annotated[str | None, option("--seg", "VERSION", "The segmenter, as v2 or OTHER_RUN:v2. Default: the newest.")]
Segs = Annotated[
    str | None,
    option("--seg", "VERSION", "The segmenter, as v2 or OTHER_RUN:v2. v1+v2 averages two. Default: the newest."),
]
Styles = Annotated[str | None, option("--styles", "VERSION", "The style centres. Default: the projector's newest.")]
Targets = Annotated[str | None, option("--targets", "A,B", "Prepared datasets to score.")]
Tta = Annotated[
    str | None,
    option("--tta", "none|c|e|c+e|tent", "Test-time adaptation: contrastive (c), entropy (e), both, or Tent."),
]
Protocol = Annotated[
    str | None, option("--protocol", "paper|full", "Score as the paper does, or at the masks' full size.")
]
Limit = Annotated[int | None, option("--limit", "N", "Score only the first N images of each target.")]
Minutes = Annotated[float | None, option("--minutes", "N", "With --recipe auto: the total training time.")]
Tiles = Annotated[
    bool | None,
    typer.Option(
        "--tiles/--no-tiles", help="The images have a fixed pixel size, as aerial tiles do.", show_default=False
    ),
]
AsTiles = Annotated[bool, typer.Option("--tiles", help="Resize every image by the factor used in training.")]
Bands = Annotated[str | None, option("--bands", "R,G,B", "The three bands to read, counted from 1.")]
Out = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder for the results.")]


@dataclass(frozen=True)
class Shared:
    run: Annotated[Path, typer.Option("--run", metavar="DIR", envvar="DPCL_RUN", help="The run directory.")] = (
        DEFAULT_RUN
    )
    recipe: Annotated[
        str | None,
        option("--recipe", "NAME|FILE", "A built-in recipe, a YAML file, or auto. Default: the last one used."),
    ] = None
    assignments: Annotated[list[str] | None, option("--set", "KEY=VALUE", "Change one setting. Can be repeated.")] = (
        None
    )
    seed: Annotated[int | None, option("--seed", "N", "Seed of every random choice.")] = None
    device: Annotated[str | None, option("--device", "auto|cpu|cuda[:N]|mps", "Default: a GPU if one works.")] = None
    precision: Annotated[str | None, option("--precision", "auto|fp32|bf16|fp16", "Numeric precision.")] = None
    devices: Annotated[
        int, typer.Option("--devices", metavar="N", min=1, max=64, help="Number of GPUs or CPU processes.")
    ] = 1
    json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False

    @property
    def run_option(self) -> list[str]:
        """What a suggested command needs in order to name this run."""
        return [] if self.run == Path(os.environ.get("DPCL_RUN") or DEFAULT_RUN) else ["--run", str(self.run)]

    def context(self, flags: dict[str, Any] | None = None) -> "Context":
        """`flags` maps settings to the command's own options, which are None if not given."""
        from dpcl_cli.recipes import parse_overrides
        from dpcl_cli.runs.run import Run
        from dpcl_cli.settings.precedence import resolve

        flags = {"seed": self.seed, "runtime.device": self.device, "runtime.precision": self.precision, **(flags or {})}
        given = {key: value for key, value in flags.items() if value is not None}
        assigned = [parse_overrides([assignment]) for assignment in self.assignments or []]
        return resolve(Run.at(self.run), self.recipe, merge_settings([*assigned, given]))

    def show(self, document: dict[str, Any], render: Callable[[dict[str, Any]], None]) -> None:
        if is_main_process():
            print(json.dumps(document, indent=2)) if self.json else render(document)
        if failed := document.get("failed"):
            print(f"Error: {len(failed)} file(s) failed, as listed above. The other files are done.", file=sys.stderr)
            raise typer.Exit(USER_ERROR)


READING = ("run", "json")
COMPUTING = ("run", "recipe", "assignments", "seed", "device", "precision", "json")
DISTRIBUTED = (*COMPUTING, "devices")


def command(name: str, shared: tuple[str, ...], example: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Register a function whose first parameter receives the `shared` options."""

    def register(function: Callable[..., None]) -> Callable[..., None]:
        def call(parsed: typer.Context, **arguments: Any) -> None:
            options = Shared(**{key: arguments.pop(key) for key in shared})
            with explained_failures():
                _spread_over_devices(name, options.devices, "devices" in shared)
                for notice in parsed.meta[NOTICES]:
                    say(notice)
                function(options, **arguments)

        own = list(inspect.signature(function).parameters.values())[1:]
        common = [inspect.signature(Shared).parameters[key] for key in shared]
        parameters = [inspect.signature(call).parameters["parsed"], *own, *common]
        call.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        call.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        epilog = f"\b\nExample:\n  dpcl {name} {example}".rstrip()
        app.command(name, cls=RepeatsCommand, help=function.__doc__, short_help=function.__doc__, epilog=epilog)(call)
        return function

    return register


def _spread_over_devices(name: str, count: int, possible: bool) -> None:
    from dpcl_cli.engine.hardware.launch import launch, stop_with_launcher
    from dpcl_cli.engine.hardware.slurm import adopt_srun

    if possible:
        adopt_srun()
    if int(os.environ.get("WORLD_SIZE", 1)) > 1:
        if count > 1 and "DPCL_SRUN" in os.environ:
            raise DpclError("srun starts the processes, so leave out --devices, and ask srun for a task per device.")
        if not possible:
            raise DpclError(f"`dpcl {name}` runs as one process. Start it without torchrun.")
        stop_with_launcher()
    elif count > 1:
        raise typer.Exit(launch(count, sys.argv[1:]))
    tune_threads()
    os.environ.setdefault("PYTORCH_ENABLE_MPS_FALLBACK", "1")  # what Apple's GPU lacks then runs on the CPU
