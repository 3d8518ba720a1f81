"""What the system lets this process take: control groups, v1 or v2, and `ulimit`."""

import math
import re
import resource
from collections.abc import Iterator
from pathlib import Path

_PROC, _GROUPS = Path("/proc"), Path("/sys/fs/cgroup")
_MEMORY_LIMITS = ("memory.max", "memory.high", "memory.limit_in_bytes")
_RECLAIMABLE = {  # For each version's file of the memory in use, the lines of `memory.stat`.
    "memory.current": ("active_file", "inactive_file", "slab_reclaimable"),
    "memory.usage_in_bytes": ("total_active_file", "total_inactive_file"),
}
_ULIMITS = {resource.RLIMIT_AS: "VmSize", resource.RLIMIT_DATA: "VmData"}


def proc_bytes(file: str, key: str) -> int | None:
    """Return a size that a file under /proc gives in kB, if there is one."""
    match = re.search(rf"^{key}:\s*(\d+) kB", _text(_PROC / file), re.MULTILINE)
    return int(match[1]) * 1024 if match else None


def container_room() -> float:
    """Return the bytes that can be taken before some control group kills or throttles."""
    rooms = [
        max(limit - _in_use(group), 0)
        for group in _groups("memory")
        for name in _MEMORY_LIMITS
        for limit in _numbers(group / name)
    ]
    return min(rooms, default=math.inf)


def address_room() -> float:
    """Return the bytes that `ulimit -v` and `ulimit -d` leave to map, touched or not."""
    rooms = [
        max(limit - (proc_bytes("self/status", key) or 0), 0)
        for kind, key in _ULIMITS.items()
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY
    ]
    return min(rooms, default=math.inf)


def cpu_quota() -> float:
    """Return the cores' worth of time that the control groups allow."""
    files = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    pairs = ([n for name in files for n in _numbers(group / name)] for group in _groups("cpu"))
    return min((pair[0] / pair[1] for pair in pairs if len(pair) == 2), default=math.inf)


def _groups(controller: str) -> Iterator[Path]:
    """Yield the folder of this process's group, and of each above it. Some may not be mounted."""
    for line in _text(_PROC / "self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            root, own = _GROUPS / (controllers and controller), Path(group.lstrip("/"))
            yield from (root / level for level in (own, *own.parents))


def _in_use(group: Path) -> int:
    """Return what a group holds and cannot give back. Its page cache would always fill it."""
    statistics = dict(re.findall(r"^(\w+) (\d+)$", _text(group / "memory.stat"), re.MULTILINE))
    held = sum(
        usage - sum(int(statistics.get(key, 0)) for key in keys)
        for name, keys in _RECLAIMABLE.items()
        for usage in _numbers(group / name)
    )
    slabs = sum(_numbers(group / "memory.kmem.usage_in_bytes"))  # In v1, mostly cached names.
    return max(held - slabs, 0)


def _numbers(file: Path) -> list[int]:
    """Return the whole numbers in a file. `max` and −1, which mean no limit, are left out."""
    return [int(word) for word in _text(file).split() if word.isdecimal()]


def _text(file: Path) -> str:
    try:
        return file.read_text(errors="surrogateescape")
    except OSError:
        return ""
