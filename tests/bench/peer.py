"""Tapewell beside SeaweedFS. They take turns, and each figure is the median of the rounds."""

import hashlib
import os
import random
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import TypeVar

from load import Outcome, download, fill, random_file, upload, wrk
from report import Report
from servers import GIB, KIB, MIB, SeaweedFs, Server, Tapewell

T = TypeVar("T")
ROUNDS = 3
SECONDS = 8


def in_turn(servers: tuple[Server, Server], measure: Callable[[Server, int], T]) -> tuple[list[T], list[T]]:
    results: tuple[list[T], list[T]] = ([], [])
    for number in range(ROUNDS):
        for server, found in zip(servers, results, strict=True):
            # Otherwise one would pay for what the other had left unwritten.
            os.sync()
            found.append(measure(server, number))
    return results


def small_objects(scratch: Path, report: Report) -> None:
    def compare(what: str, results: tuple[list[Outcome], list[Outcome]]) -> None:
        ours, theirs = (median(outcome.per_second for outcome in side) for side in results)
        cpu = median(outcome.cpu_microseconds for outcome in results[0])
        report.at_least(what, ours / theirs, 3, f"{ours:.0f}/s against {theirs:.0f}/s; {cpu:.0f} us of CPU each")

    def put(server: Server, number: int) -> Outcome:
        return wrk(server, "PUT", (f"put/{number}/{key:07}" for key in range(200_000)), SECONDS, 4 * KIB)

    with Tapewell(scratch / "ours") as tapewell, SeaweedFs(scratch / "peer") as seaweed:
        compare("4 KiB PUT, times SeaweedFS", in_turn((tapewell, seaweed), put))
        keys = [f"get/{key:07}" for key in range(10_000)]
        for server in (tapewell, seaweed):
            fill(server, keys, 4 * KIB)
        random.Random(1).shuffle(keys)
        gets = in_turn((tapewell, seaweed), lambda server, _: wrk(server, "GET", keys, SECONDS))
        compare("4 KiB GET, times SeaweedFS", gets)


def md5_rate() -> float:
    block, digest, began = os.urandom(MIB), hashlib.md5(), time.monotonic()
    for _ in range(1024):
        digest.update(block)
    return GIB / (time.monotonic() - began)


def large_object(scratch: Path, report: Report) -> None:
    size = GIB
    source = random_file(scratch / "source", size)
    with Tapewell(scratch / "ours") as tapewell, SeaweedFs(scratch / "peer") as seaweed:
        puts = in_turn((tapewell, seaweed), lambda server, number: size / upload(server, f"large{number}", source))
        ours, theirs, md5 = median(puts[0]), median(puts[1]), median(md5_rate() for _ in range(ROUNDS))
        detail = f"{ours / 1e6:.0f} MB/s against {theirs / 1e6:.0f}"
        report.at_least("Large PUT, times SeaweedFS", ours / theirs, 2.5, detail)
        report.at_least("Large PUT, share of MD5", ours / md5, 0.8, f"MD5 on one core: {md5 / 1e6:.0f} MB/s")

        for server in (tapewell, seaweed):
            download(server, "large0")
        ours, theirs = map(median, in_turn((tapewell, seaweed), lambda server, _: size / download(server, "large0")))
        detail = f"{ours / 1e6:.0f} MB/s against {theirs / 1e6:.0f}"
        report.at_least("Large GET, times SeaweedFS", ours / theirs, 1.3, detail)
