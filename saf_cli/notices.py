"""Messages that more than one layer gives."""

import contextlib
import logging
import threading
from collections.abc import Iterator

from saf_cli.errors import brief

LONG_SECONDS = 600


def warn(message: str) -> None:
    """The command prints it even with --quiet."""
    logging.getLogger("saf_cli").warning("%s", message)


@contextlib.contextmanager
def unannounced() -> Iterator[None]:
    """Drops this thread's messages, for a run whose result is only an intermediate one."""
    logger, thread = logging.getLogger("saf_cli"), threading.get_ident()

    def is_from_another(record: logging.LogRecord) -> bool:
        return record.thread != thread

    logger.addFilter(is_from_another)
    try:
        yield
    finally:
        logger.removeFilter(is_from_another)


def gpu_failed(error: BaseException) -> None:
    warn(f"the GPU failed ({brief(error)}), so the CPU takes over, which is slower")


def describe_duration(seconds: float) -> str:
    size, unit = (3600, "h") if seconds >= 7200 else (60, "min") if seconds >= 120 else (1, "s")
    return f"{max(seconds / size, 1):.0f} {unit}"


def long_run_notice(seconds: float) -> str:
    return f"This run will take about {describe_duration(seconds)}."


def doubt_message(reason: str) -> str:
    return reason if "; " in reason else f"{reason}; check the result"


def unsettled_message(step: float | str) -> str:
    remedy = "raise --max-steps" if step == "auto" else "raise --max-steps, or use --step auto"
    return f"the flow hit the step limit before it settled; {remedy}"


def outliers_message(share: float) -> str:
    return f"{share:.0%} of it is unlike any class, and has the nearest label; mask that, or raise --c"


def overlays_message(share: float) -> str:
    found = (
        f"{max(share, 0.001):.1%} of the image is left out as drawn over it, such as a scale bar, a caption or padding"
    )
    return f"{found}; to label that too, give --overlays keep"
