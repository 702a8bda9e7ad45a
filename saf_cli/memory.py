"""The one memory guard: work on whole arrays is refused where the memory is lacking."""

from saf_cli.container import free_memory
from saf_cli.errors import SafError

BASE_BYTES = 250_000_000  # the interpreter, the libraries and the compiled kernels
NETWORK_BYTES = 650_000_000  # torch, a small network, one pass through it, and the windows that are kept


def available_bytes() -> int:
    """What is free on the machine, within the container's limit and within that of `ulimit -v`."""
    import psutil

    process, free = psutil.Process(), [int(psutil.virtual_memory().available), free_memory()]
    if hasattr(psutil, "RLIMIT_AS") and (cap := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
        free.append(max(cap - process.memory_info().vms, 0))
    return min(count for count in free if count is not None)


def require_memory(needed: int, subject: str, remedy: str) -> None:
    """Refuse work that needs more bytes than are free. `subject` is a plural, such as "9,000 pixels"."""
    if needed > BASE_BYTES and needed > (free := available_bytes()):
        raise SafError(f"{subject} need about {needed / 1e9:.1f} GB, and {free / 1e9:.1f} GB are free; {remedy}")
