"""Rerun the paper's experiments: python -m benchmarks.paper [EXPERIMENT ...]"""

import argparse
import time
from pathlib import Path

from benchmarks.paper import colours, comparison, football, parameters, patches, sketching
from saf_cli.compiled.threads import using_threads

EXPERIMENTS = {
    module.__name__.rpartition(".")[2]: module.run
    for module in (colours, parameters, sketching, comparison, football, patches)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiments", nargs="*", metavar="EXPERIMENT", help=f"of {', '.join(EXPERIMENTS)}")
    parser.add_argument("-o", "--output", type=Path, default=Path("saf-out", "paper"), help="default: %(default)s")
    options = parser.parse_args()
    if unknown := set(options.experiments) - set(EXPERIMENTS):
        parser.error(f"no such experiment: {', '.join(sorted(unknown))}")
    options.output.mkdir(parents=True, exist_ok=True)
    for name in options.experiments or EXPERIMENTS:
        began = time.perf_counter()
        with using_threads(None):
            tables = "\n".join(EXPERIMENTS[name](options.output))
        text = f"## {name} ({time.perf_counter() - began:.0f} s)\n{tables}\n"
        (options.output / f"{name}.md").write_text(text, encoding="utf-8")
        print(text, flush=True)


main()
