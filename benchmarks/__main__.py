"""Prints two Markdown tables: fast beside plain, and whole commands."""

import argparse
import platform

import torch

from benchmarks.cases import CASES
from benchmarks.commands import COMMANDS, run_commands
from benchmarks.timing import time_side
from dpcl_cli.config import Runtime
from dpcl_cli.engine.hardware.compute import Compute, cpu_has_bfloat16


def main() -> None:
    items = [*CASES, *COMMANDS]
    parser = argparse.ArgumentParser(prog="just bench", description=__doc__)
    parser.add_argument("items", nargs="*", metavar="ITEM", help=f"default: all of {', '.join(items)}")
    parser.add_argument("--device", default="auto")
    parser.add_argument("--precision", default="auto", choices=["auto", "fp32", "bf16", "fp16"])
    parser.add_argument("--repeats", type=int, default=3, help="timed calls, of which the median is shown")
    arguments = parser.parse_args()
    if unknown := set(arguments.items) - set(items):
        parser.error(f"unknown items {', '.join(unknown)}; choose from {', '.join(items)}")
    chosen = arguments.items or items
    runtime = Runtime(device=arguments.device, precision=arguments.precision)
    print(_describe(Compute.choose(runtime)))

    if cases := [name for name in chosen if name in CASES]:
        print("\n| Work | Plain s | Fast s | Ratio | Target | Plain GB | Fast GB |\n|---|--:|--:|--:|--:|--:|--:|")
    for name in cases:
        case = CASES[name]
        plain, fast = (time_side(name, is_fast, runtime, arguments.repeats) for is_fast in (False, True))
        ratio = plain.seconds / fast.seconds
        verdict = f"{case.target}×" + ("" if ratio >= case.target else ", missed")
        times, peaks = f"{plain.seconds:.3g} | {fast.seconds:.3g}", f"{plain.gigabytes:.2f} | {fast.gigabytes:.2f}"
        print(f"| {case.title} | {times} | {ratio:.2f}× | {verdict} | {peaks} |", flush=True)

    if commands := [name for name in chosen if name in COMMANDS]:
        print("\n| Command, start-up included | Seconds | Peak host GB |\n|---|--:|--:|")
    for name in commands:
        for title, seconds, gigabytes in run_commands(
            name, ["--device", runtime.device, "--precision", runtime.precision]
        ):
            print(f"| {title} | {seconds:.1f} | {gigabytes:.2f} |", flush=True)


def _describe(compute: Compute) -> str:
    if compute.device.type == "cuda":
        hardware = torch.cuda.get_device_name(compute.device)
    else:
        hardware = f"{platform.machine()} CPU, {torch.get_num_threads()} threads"
        if not cpu_has_bfloat16():
            hardware += ". It has no bfloat16, so `auto` is float32 and the networks will miss their targets"
    return f"torch {torch.__version__} on {hardware}. Fast runs as {compute}; plain as float32."


if __name__ == "__main__":
    main()
