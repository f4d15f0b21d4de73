"""The memory and the disk that this process may use."""

import os
import resource
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

# For cgroup versions 2 and 1: the folder, the limit, the usage, and the statistics' prefix.
_CGROUPS = {
    "": ("sys/fs/cgroup", "memory.max", "memory.current", ""),
    "memory": ("sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


def free_memory() -> int:
    """The bytes that can be allocated without swapping, and within a container's limit."""
    room = [int(psutil.virtual_memory().available), *cgroup_room(Path("/"))]
    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    if limit != resource.RLIM_INFINITY:
        room.append(limit - psutil.Process().memory_info().vms)
    return max(0, min(room))


def cgroup_room(root: Path) -> Iterator[int]:
    """What is left under each limit from this process's control group up to the top."""
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, group in (line.split(":", 2) for line in memberships):
        if controllers not in _CGROUPS:
            continue
        mount, limit, usage, prefix = _CGROUPS[controllers]
        own = Path(group.lstrip("/"))
        for folder in (root / mount / level for level in (own, *own.parents)):
            # A group may be out of a container's sight, or have the limit "max".
            with suppress(OSError, ValueError, KeyError):
                room = int((folder / limit).read_text()) - int((folder / usage).read_text())
                lines = (folder / "memory.stat").read_text().splitlines()
                stat = {name: int(value) for name, value in map(str.split, lines)}
                # The page cache counts as used, and gives way.
                yield room + stat[prefix + "active_file"] + stat[prefix + "inactive_file"]


def scratch_folder() -> Path:
    """The temporary folder, or /var/tmp if that one is in memory and the user did not choose it."""
    folder, fallback = Path(tempfile.gettempdir()), Path("/var/tmp")
    chosen = folder != Path("/tmp") or "TMPDIR" in os.environ
    if not chosen and in_memory(folder) and os.access(fallback, os.W_OK):
        return fallback
    return folder


def in_memory(folder: Path) -> bool:
    """Whether the folder's files take memory rather than disk."""
    kinds = {Path(mount.mountpoint): mount.fstype for mount in psutil.disk_partitions(all=True)}
    folder = folder.resolve()
    kind = next((kinds[path] for path in (folder, *folder.parents) if path in kinds), None)
    return kind in ("tmpfs", "ramfs")


def free_disk(folder: Path) -> int:
    return shutil.disk_usage(folder).free
