"""Fuzz a reader under caps on memory and time: python -m tests.fuzzing.campaign TARGET FOLDER COUNT [FIRST]

An input depends only on its number, and the last one stays in FOLDER. So a COUNT of 1 repeats the input FIRST.
"""

import faulthandler
import json
import random
import resource
import signal
import sys
import traceback
import warnings
from collections import Counter
from pathlib import Path

import psutil
from numba.core.compiler_lock import global_compiler_lock

from saf_cli.compiled.threads import using_threads
from saf_cli.errors import SafError
from tests.fuzzing.targets import TARGETS

SPARE_BYTES = 1_500_000_000
CPU_SECONDS = 10  # for one input, which needs milliseconds


class Overtime(BaseException):
    """No `Exception`, which a reader would report as a damaged file."""


def _interrupt(number, frame):
    if global_compiler_lock.is_locked():  # a cold cache is not the input's fault
        signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)
    else:
        raise Overtime


def outcome(read):
    """Either "read", "refused" or what went wrong."""
    signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)
    try:
        read()
    except SafError as error:
        is_clean = not any(sign in str(error) for sign in ("\n", "report this as a bug", "memory ran out"))
        return "refused" if is_clean else str(error)[:300]
    except (Exception, Overtime) as error:
        place = traceback.extract_tb(error.__traceback__)[-1 - isinstance(error, Overtime)]
        return f"{error!r:.200} at {place.filename}:{place.lineno}"
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return "read"


def main(target, folder, count, first=0):
    faulthandler.enable()  # kernels check no bounds
    warnings.simplefilter("ignore")  # as the command does
    signal.signal(signal.SIGPROF, _interrupt)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + SPARE_BYTES,) * 2)
    Path(folder).mkdir(parents=True, exist_ok=True)
    counts, faults = Counter(), []
    for number in range(int(first), int(first) + int(count)):
        name, read = TARGETS[target](Path(folder), random.Random(number), number)
        if (result := outcome(read)) in ("read", "refused"):
            counts[result] += 1
        else:
            faults.append(f"input {number}, {name}: {result}")
    print(json.dumps({**counts, "faults": faults}, indent=1))


if __name__ == "__main__":
    with using_threads(1):
        main(*sys.argv[1:])
