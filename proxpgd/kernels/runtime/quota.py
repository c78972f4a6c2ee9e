"""The CPU time that Linux's control groups allow this process, as in a container."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath


@cache
def cpu_quota(root: Path = Path("/")) -> int:
    """Return how many cores the tightest quota keeps busy, or a huge number if there is none."""
    least = sys.maxsize
    for folder, files in _groups(root):
        with suppress(OSError, ValueError):  # No quota is a missing file, "max" or -1.
            quota, period = map(int, " ".join((folder / f).read_text() for f in files).split())
            if quota > 0 and period > 0:
                least = min(least, max(round(quota / period), 1))
    return least


def _groups(root: Path) -> Iterator[tuple[Path, list[str]]]:
    """Yield the folders of this process's group and of those above it, with the quota's files."""
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers:  # Version 2 has one hierarchy.
                mount, files = root / "sys/fs/cgroup", ["cpu.max"]
            elif "cpu" in controllers.split(","):
                mount, files = root / "sys/fs/cgroup/cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
            else:
                continue
            group = PurePosixPath(path.lstrip("/"))
            yield from ((mount / folder, files) for folder in (group, *group.parents))
