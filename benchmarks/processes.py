"""The time and peak memory of whole processes, and the table in which benchmarks print them."""

import argparse
import math
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from benchmarks.markdown import print_head, print_row

SAF = Path(sys.executable).with_name("saf")
# A child's peak starts at its parent's, so a small process stands between this one and the command.
_LAUNCHER = """
import resource, subprocess, sys, time
began = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL).returncode in (0, 124) or sys.exit(1)  # 124 is from `timeout`
used = resource.getrusage(resource.RUSAGE_CHILDREN)
peak = used.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(time.perf_counter() - began, peak, used.ru_utime + used.ru_stime)
"""

Row = tuple[str, str, str]
"""The measure, what was measured, and the figure that counts."""


@dataclass(frozen=True)
class Cost:
    seconds: float
    peak: float
    cpu_seconds: float = math.nan

    def __str__(self) -> str:
        return f"{self.seconds:.{2 if self.seconds < 10 else 1}f} s, {self.peak / 1e6:.0f} MB"


def measure(*command: object) -> Cost:
    output = subprocess.check_output([sys.executable, "-c", _LAUNCHER, *map(str, command)])
    return Cost(*map(float, output.split()))


def alternate(rounds: Iterable[Sequence[Sequence[object]]]) -> list[Cost]:
    """Run each round's commands in turn. For each position in a round: the median time and the highest peak."""
    costs = zip(*([measure(*command) for command in commands] for commands in rounds), strict=True)
    return [Cost(statistics.median(run.seconds for run in runs), max(run.peak for run in runs)) for runs in costs]


def run_rows(description: str, groups: Sequence[Callable[[Path], Iterable[Row]]]) -> None:
    """Print the rows of the groups named on the command line, or of all. Each group gets an empty folder."""
    known = {group.__name__: group for group in groups}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of {', '.join(known)} (default: all)")
    chosen = parser.parse_args().rows or known
    if unknown := set(chosen) - set(known):
        parser.error(f"no such row: {', '.join(sorted(unknown))}")
    print_head(parser.description.splitlines()[0], ["Measure", "Measured", "Figure"])
    for name in chosen:
        with tempfile.TemporaryDirectory() as folder:
            for row in known[name](Path(folder)):
                print_row(row)
