"""The errors that users see. Each message is one line: the cause, then the remedy."""


class SafError(ValueError):
    """An input that saf cannot process."""


class OptionError(SafError):
    """An option that is out of range or contradicts another."""
