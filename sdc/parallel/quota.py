"""The cores and the memory that this process may use, which in a container are far less than the machine's."""

from pathlib import Path, PurePosixPath

import psutil

_GROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIPS = Path("/proc/self/cgroup")


def count_cores() -> int:
    """loky knows of the processor affinity, and of a control group's quota."""
    import loky

    return loky.cpu_count()


def measure_memory() -> int:
    """In bytes, the least of the machine's memory and the limits of this process's control groups."""
    limits = [_read(file).strip() for file in _list_limit_files()]
    return min([psutil.virtual_memory().total, *(int(limit) for limit in limits if limit.isdecimal())])


def _list_limit_files() -> list[Path]:
    """Those of each group and the groups around it, in both versions. A container sees its own group as the root."""
    files = []
    for line in _read(_MEMBERSHIPS).splitlines():
        _, controllers, path = line.split(":", 2)
        group = PurePosixPath(path.lstrip("/"))
        for each in (group, *group.parents):
            if not controllers:
                files.append(_GROUPS / each / "memory.max")
            elif "memory" in controllers.split(","):
                files.append(_GROUPS / "memory" / each / "memory.limit_in_bytes")
    return files


def _read(file: Path) -> str:
    try:
        return file.read_text(encoding="utf-8", errors="replace")
    except OSError:  # there are no control groups, or none with such a limit
        return ""
