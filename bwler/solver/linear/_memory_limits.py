"""The room that is left under Linux's limits on a process's memory.

Containers, Slurm and systemd put a process in a control group, whose limit may be on any of its
ancestors. The kernel kills a process that passes it. `ulimit` and some batch systems set resource
limits instead, at which an allocation fails.
"""

from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import psutil

_PROCESS = Path("/proc/self")


class _Names(NamedTuple):
    """What one version of control groups calls its files, and the entries of `memory.stat`."""

    limit: str
    usage: str
    file_cache: tuple[str, ...]


# By the type of the file system.
_NAMES = {
    "cgroup2": _Names("memory.max", "memory.current", ("active_file", "inactive_file")),
    "cgroup": _Names(
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
}


def _text(path: Path) -> str:
    """Reads a file. One that is missing or forbidden counts as empty."""
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""


def _memberships() -> dict[str, PurePosixPath]:
    """Finds the process's group in each type of file system that can limit its memory."""
    groups = {}
    for line in _text(_PROCESS / "cgroup").splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers:
            groups["cgroup2"] = PurePosixPath(path)
        elif "memory" in controllers.split(","):
            groups["cgroup"] = PurePosixPath(path)
    return groups


def _directories() -> Iterator[tuple[Path, _Names]]:
    """Yields the directory of the process's group, and that of each ancestor that it can see."""
    groups = _memberships()
    for line in _text(_PROCESS / "mountinfo").splitlines():
        mount, _, source = line.partition(" - ")
        kind = source.partition(" ")[0]
        if kind not in groups or (kind == "cgroup" and "memory" not in source):
            continue
        # A container mounts only its part of the tree, which starts at `root`.
        root, mount_point = mount.split()[3:5]
        group = groups[kind]
        is_visible = group.is_relative_to(root) and ".." not in group.parts
        below = group.relative_to(root) if is_visible else PurePosixPath()
        for ancestor in (below, *below.parents):
            yield Path(mount_point, ancestor), _NAMES[kind]


def _used_bytes(directory: Path, names: _Names) -> int:
    """Counts what all of a group's processes hold, less the cached files that the kernel drops."""
    usage = _text(directory / names.usage)
    entries = [line.partition(" ") for line in _text(directory / "memory.stat").splitlines()]
    if not usage.isdigit() or not entries:
        return psutil.Process().memory_info().rss
    return int(usage) - sum(int(size) for name, _, size in entries if name in names.file_cache)


def room_in_cgroups() -> Iterator[int]:
    """Yields the bytes that are left in each control group that limits this process."""
    for directory, names in _directories():
        limit = _text(directory / names.limit)
        if limit.isdigit():
            yield int(limit) - _used_bytes(directory, names)


def room_in_rlimits() -> Iterator[int]:
    """Yields the bytes that are left under `ulimit -v` and `ulimit -d`, if they are set."""
    if not psutil.LINUX:
        return
    process = psutil.Process()
    sizes = process.memory_info()
    for resource, used in (psutil.RLIMIT_AS, sizes.vms), (psutil.RLIMIT_DATA, sizes.data):
        limit = process.rlimit(resource)[0]
        if limit != psutil.RLIM_INFINITY:
            yield limit - used
