"""The cores and the memory that this process may use, also within a container, and the guard on whole arrays."""

import functools
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from saf_cli.errors import SafError

PROC = Path("/proc/self")
_UNLIMITED = 2**60  # v1 writes "no limit" as a number near 2⁶³
BASE_BYTES = 250_000_000  # the interpreter, the libraries and the compiled kernels
NETWORK_BYTES = 650_000_000  # torch, a small network, one pass through it, and the windows that are kept


@functools.cache
def cpu_limit() -> int | None:
    """The quota in cores, rounded up."""
    quotas = []
    for group in _groups("cpu"):
        words = _read(group / "cpu.max") or f"{_read(group / 'cpu.cfs_quota_us')} {_read(group / 'cpu.cfs_period_us')}"
        if quota := re.fullmatch(r"([1-9]\d*) ([1-9]\d*)", words):
            quotas.append(math.ceil(int(quota[1]) / int(quota[2])))
    return min(quotas, default=None)


def memory_limit() -> int | None:
    return min((limit for limit, _ in _memory_limits()), default=None)


def free_memory() -> int | None:
    """The bytes that are left under the limit. Cached files count as free, since the kernel drops them first."""
    left = []
    for limit, group in _memory_limits():
        used = int(_read(group / "memory.current") or _read(group / "memory.usage_in_bytes") or 0)
        stat = _memory_stat(group)
        cached = sum(stat.get(f"total_{name}", stat.get(name, 0)) for name in ("active_file", "inactive_file"))
        left.append(max(limit - max(used - cached, 0), 0))
    return min(left, default=None)


def _memory_limits() -> Iterator[tuple[int, Path]]:
    for group in _groups("memory"):
        # Above memory.high a process is throttled until it all but stops.
        texts = [_read(group / f"memory.{name}") for name in ("max", "high", "limit_in_bytes")]
        inherited = _memory_stat(group).get("hierarchical_memory_limit", _UNLIMITED)  # v1, from hidden ancestors too
        if (limit := min([inherited, *map(int, filter(str.isdecimal, texts))])) < _UNLIMITED:
            yield limit, group


def _memory_stat(group: Path) -> dict[str, int]:
    return {name: int(value) for name, value in re.findall(r"(?m)^(\w+) (\d+)$", _read(group / "memory.stat"))}


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's group and of its visible ancestors, whose limits bind it too."""
    memberships = re.findall(r"(?m)^\d+:([^:\n]*):(.*)$", _read(PROC / "cgroup"))
    places = {name: PurePosixPath(place) for names, place in memberships for name in names.split(",")}  # v2 is ""
    mounts = re.findall(r"(?m)^(?:\S+ ){3}(\S+) (\S+) .* - (cgroup2?) \S+ (\S+)$", _read(PROC / "mountinfo"))
    for root, folder, kind, options in mounts:
        place = places.get("" if kind == "cgroup2" else controller)
        if place is None or (kind == "cgroup" and controller not in options.split(",")):
            continue
        # A container often sees only its own group, mounted at the top.
        root = _unescaped(root)
        below = place.relative_to(root) if place.is_relative_to(root) and ".." not in place.parts else PurePosixPath()
        yield from (Path(_unescaped(folder), part) for part in (below, *below.parents))


def _unescaped(field: str) -> str:
    """mountinfo writes spaces and backslashes in octal."""
    return re.sub(r"\\([0-7]{3})", lambda escape: chr(int(escape[1], 8)), field)


def _read(path: Path) -> str:
    """Empty where the system has no such file."""
    try:
        return os.fsdecode(path.read_bytes()).strip()
    except OSError:
        return ""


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
