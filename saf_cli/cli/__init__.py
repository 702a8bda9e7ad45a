"""The command line. Commands import the library inside their functions, so that help and completion stay quick."""

import contextlib
import gc
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

import click

from saf_cli._version import __version__
from saf_cli.cli.console import complain
from saf_cli.cli.graph import graph
from saf_cli.cli.measure import measure, score
from saf_cli.cli.patches import patches
from saf_cli.cli.segment import segment, suggest, sweep
from saf_cli.errors import OptionError, explain
from saf_cli.messages import as_command

FAILED, WRONG_USAGE, INTERRUPTED = 1, 2, 130


@click.group(
    commands=[segment, suggest, measure, score, patches, graph, sweep],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(__version__, prog_name="saf")
def saf() -> None:
    """Divide images, volumes and graphs into classes, and measure them. No training data is needed.

    Begin with `saf segment IMAGE -c 3`, and look at the overlay that it writes to saf-out/. If it is not
    what you mean, `saf suggest IMAGE -c 3` shows other results to pick from.
    """


def run(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. Every error becomes one line on stderr."""
    try:
        with as_command():
            return saf.main(arguments, "saf", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return WRONG_USAGE
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "saf"
        complain(f"{' '.join(error.format_message().split()).rstrip('.')}; see `{command} --help`")
        return WRONG_USAGE
    except (click.Abort, KeyboardInterrupt):
        complain("interrupted; finished results are kept")
        return INTERRUPTED
    except Exception as error:
        complain(explain(error))
        return WRONG_USAGE if isinstance(error, OptionError) else FAILED


def main() -> NoReturn:
    """The console entry. It owns the process, and so may tune it."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin, and the kernels bring their own
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # unwinds, and so removes scratch files
    if not sys.warnoptions:
        warnings.simplefilter("ignore")  # those of libraries are meant for programmers
    gc.disable()  # until the imports are over; see Console
    status = run()
    for stream in filter(None, (sys.stdout, sys.stderr)):
        with contextlib.suppress(OSError):
            stream.flush()
    os._exit(status)  # taking Numba's modules apart would cost a fifth of a second
