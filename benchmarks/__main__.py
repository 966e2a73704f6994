"""Prints two Markdown tables: fast beside plain, and whole commands."""

import argparse
import platform

import torch

from benchmarks.cases import CASES
from benchmarks.commands import COMMANDS, run_commands
from benchmarks.timing import time_case
from dpcl_cli.config import Runtime
from dpcl_cli.engine.hardware.compute import Compute, cpu_has_bfloat16


def main() -> None:
    items = [*CASES, *COMMANDS]
    parser = argparse.ArgumentParser(prog="just bench", description=__doc__)
    parser.add_argument("items", nargs="*", metavar="ITEM", help=f"default: all of {', '.join(items)}")
    parser.add_argument("--device", default="auto")
    parser.add_argument(
        "--precision", choices=["auto", "fp32", "bf16", "fp16"], help="default: fp32, then auto if that differs"
    )
    parser.add_argument("--repeats", type=int, default=5, help="turns of a short case, of which the median is shown")
    arguments = parser.parse_args()
    if unknown := set(arguments.items) - set(items):
        parser.error(f"unknown items {', '.join(unknown)}; choose from {', '.join(items)}")
    chosen = arguments.items or items
    runtime = Runtime(device=arguments.device, precision=arguments.precision or "auto")
    compute = Compute.choose(runtime)
    print(_describe(compute))

    cases = [name for name in chosen if name in CASES]
    precisions = [compute.precision] if arguments.precision else dict.fromkeys(["fp32", compute.precision])
    for precision in precisions if cases else ():
        print(f"\n| Work, fast in {precision} | Plain s | Fast s | Ratio | Target | Turns | Plain GB | Fast GB |")
        print("|---|--:|--:|--:|--:|--:|--:|--:|")
        for name in cases:
            found = time_case(name, runtime.model_copy(update={"precision": precision}), arguments.repeats)
            times, peaks = f"{found.plain:.3g} | {found.fast:.3g}", "{:.2f} | {:.2f}".format(*found.gigabytes)
            ratios = f"{found.ratio:.2f}× | {_verdict(found.ratio, CASES[name].target)}"
            print(f"| {CASES[name].title} | {times} | {ratios} | {found.turns} | {peaks} |", flush=True)

    if commands := [name for name in chosen if name in COMMANDS]:
        print("\n| Command, start-up included | Seconds | Peak host GB |\n|---|--:|--:|")
    for name in commands:
        for title, seconds, gigabytes in run_commands(
            name, ["--device", runtime.device, "--precision", runtime.precision]
        ):
            print(f"| {title} | {seconds:.1f} | {gigabytes:.2f} |", flush=True)


def _verdict(ratio: float, target: float | None) -> str:
    if target is None:
        return ""
    return f"{target}×" if ratio >= target else f"{target}×, missed"


def _describe(compute: Compute) -> str:
    if compute.device.type == "cuda":
        hardware = torch.cuda.get_device_name(compute.device)
    else:
        hardware = f"{platform.machine()} CPU, {torch.get_num_threads()} threads"
        if not cpu_has_bfloat16():
            hardware += ", without bfloat16"
    return (
        f"torch {torch.__version__} on {hardware}. Plain runs in float32. The networks' targets assume mixed precision."
    )


if __name__ == "__main__":
    main()
