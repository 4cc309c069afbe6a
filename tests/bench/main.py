"""Measures Tapewell against its targets. docs/performance.md explains each figure."""

import argparse
import os
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import drives
import growth
import memory
import modelled
import peer
from report import Report

PARTS: dict[str, Callable[[Path, Report], None]] = {
    "small": peer.small_objects,
    "large": peer.large_object,
    "migrate": drives.migration,
    "migrate-small": drives.small_migration,
    "contended": drives.migration_under_load,
    "slow-disk": partial(drives.migration_under_load, disk_rate=800e6),
    "recall": drives.recall,
    "cartridge": modelled.cartridge,
    "site": modelled.site,
    "growth": growth.growth,
    "restores": growth.million_restores,
    "huge": memory.huge_object,
    "waiting": memory.waiting_gets,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--scratch", type=Path, help="a directory on the disk to measure")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {', '.join(unknown)}")

    report = Report()
    print(f"{os.cpu_count()} cores, load {os.getloadavg()[0]:.1f}")
    for name in arguments.parts or PARTS:
        print(f"\n== {name}", flush=True)
        with tempfile.TemporaryDirectory(prefix="tapewell-bench-", dir=arguments.scratch) as scratch:
            PARTS[name](Path(scratch), report)
    raise SystemExit(report.finish())


if __name__ == "__main__":
    main()
