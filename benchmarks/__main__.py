"""Run the comparisons and print a Markdown table. Fails if answers disagree or a target is missed."""

import argparse
import os
import platform
import sys

import kfengine
from benchmarks import library, streaming, varying
from benchmarks.comparison import Comparison

GROUPS = {"library": library, "varying": varying, "streaming": streaming}


def _row(c: Comparison) -> str:
    target = "none" if c.target is None else f"{c.target:g}× {'MISSED' if c.missed else 'met'}"
    figures = f"{c.ours * 1e6:.2f} | {c.theirs * 1e6:.2f} | {c.ratio:.1f}× | {target} | {c.difference:.0e}"
    return f"| {c.name} | {c.peer} | {figures} |"


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", choices=GROUPS, help="run one group")
    parser.add_argument("--smoke", action="store_true", help="a tiny run that checks answers, not targets")
    options = parser.parse_args()
    scale, rounds = (0.02, 1) if options.smoke else (1, 5)

    kfengine.warm_up(lambda: print("Compiling the kernels first.", file=sys.stderr))
    print(f"Python {platform.python_version()}, {platform.machine()}, {os.cpu_count()} cores\n")
    print("| kfengine | against | µs an event | theirs | ratio | target | difference (σ) |")
    print("| --- | --- | ---: | ---: | ---: | --- | ---: |")
    missed = False
    for name in [options.only] if options.only else GROUPS:
        for comparison in GROUPS[name].measure(scale, rounds):
            print(_row(comparison), flush=True)
            missed |= comparison.missed
    return int(missed and not options.smoke)


if __name__ == "__main__":
    sys.exit(main())
