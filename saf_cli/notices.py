"""Messages that more than one layer gives."""

import logging

LONG_SECONDS = 600


def warn(message: str) -> None:
    """The command prints it even with --quiet."""
    logging.getLogger("saf_cli").warning("%s", message)


def describe_duration(seconds: float) -> str:
    size, unit = (3600, "h") if seconds >= 7200 else (60, "min") if seconds >= 120 else (1, "s")
    return f"{max(seconds / size, 1):.0f} {unit}"


def long_run_notice(seconds: float) -> str:
    return f"This run will take about {describe_duration(seconds)}."


def doubt_message(reason: str) -> str:
    return f"{reason}; check the result"


def unnamed_message(found: int, named: int) -> str:
    return f"only {found} of the {named} named classes were found, so the labels are left unnamed"
