"""Feeding and draining emulated drives that stream in real time.

Cartridges are kept in /dev/shm, since they stand for tape and should take nothing from the cache's disk.
"""

import socket
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from load import curl, download, fill, random_file, seconds_of, upload, wrk
from report import Report
from servers import GIB, KIB, MIB, NEVER_DUE, Tapewell, wait_until

RATE = 400e6
STOPS = "tapewell_virtual_drive_stops_total"
READ = "tapewell_drive_read_bytes_total"


@contextmanager
def site(scratch: Path, copies: int = 1) -> Iterator[Tapewell]:
    with tempfile.TemporaryDirectory(dir="/dev/shm", prefix="tapewell-bench-") as cartridges:
        library = f'path = "{cartridges}"\nrate = "{RATE / 1e6:.0f} MB/s"'
        with Tapewell(scratch / "site", f"{NEVER_DUE}copies = {copies}", library) as server:
            # Formatting is no part of streaming.
            server.command("flush")
            yield server


def stage_large(server: Tapewell, scratch: Path) -> int:
    source = random_file(scratch / "source", 512 * MIB)
    for number in range(8):
        upload(server, f"large{number}", source)
    server.forget_pages()
    return 8 * 512 * MIB


def judge(report: Report, what: str, rate: float, target: float) -> None:
    report.at_least(f"{what}, share of the drive's rate", rate / RATE, target, f"{rate / 1e6:.0f} MB/s")


def migration(scratch: Path, report: Report) -> None:
    with site(scratch, copies=2) as server:
        size = stage_large(server, scratch)
        judge(report, "Migration on two drives at once", size / server.command("flush"), 0.95)
        report.at_most("Underruns", server.metric(STOPS), 0)


def small_migration(scratch: Path, report: Report) -> None:
    with site(scratch) as server:
        count = 100_000
        fill(server, [f"small/{key:07}" for key in range(count)], 64 * KIB)
        server.forget_pages()
        judge(report, "Migration of 64 KiB objects", count * 64 * KIB / server.command("flush"), 0.8)


def migration_under_load(scratch: Path, report: Report) -> None:
    with site(scratch) as server, ThreadPoolExecutor() as pool:
        warm, done = [f"get/{key}" for key in range(1000)], threading.Event()
        fill(server, warm, 4 * KIB)
        size = stage_large(server, scratch)
        # The load's own objects would join the batch, so the batch is claimed before it starts.
        flushing = pool.submit(server.command, "flush")
        wait_until("the batch", lambda: server.metric("tapewell_drive_written_bytes_total") > 0)

        def repeat(transfer: str) -> int:
            for count in range(1000):
                if done.is_set():
                    break
                upload(server, f"load{count}", scratch / "source") if transfer == "PUT" else download(server, "large7")
            return count

        seconds = int(size / RATE) + 1
        puts = pool.submit(wrk, server, "PUT", [f"put/{key}" for key in range(30_000)], seconds, 4 * KIB)
        gets = pool.submit(wrk, server, "GET", warm, seconds)
        streams = [pool.submit(repeat, transfer) for transfer in ("PUT", "GET")]
        judge(report, "Migration under PUT and GET load", size / flushing.result(), 0.9)
        done.set()
        large = " and ".join(str(stream.result()) for stream in streams)
        report.note(
            f"Meanwhile {puts.result().per_second:.0f} small PUTs and {gets.result().per_second:.0f} GETs a second,"
        )
        report.note(f"{large} large ones of 512 MiB, and {server.metric(STOPS):.0f} underruns")


def recall(scratch: Path, report: Report) -> None:
    size = 2 * GIB
    with site(scratch) as server:
        upload(server, "cold", random_file(scratch / "source", size))
        server.command("flush")

        def drive_seconds(readers: int, *options: str) -> tuple[float, float]:
            """The time until the drive has read it all, and until the last reader has."""
            server.command("evict", "--all")
            read, began = server.metric(READ), time.monotonic()
            transfers = [curl(server.url("GET", "cold"), *options) for _ in range(readers)]
            wait_until("the recall", lambda: server.metric(READ) >= read + size, every=0.05)
            return time.monotonic() - began, max(seconds_of(transfer) for transfer in transfers)

        fast, received = drive_seconds(1)
        judge(report, "Cold GET once positioned", size / received, 0.95)
        slow, _ = drive_seconds(1, "--limit-rate", f"{RATE / 10:.0f}")
        report.at_most("Drive time for a reader at a tenth of its speed, times a fast one's", slow / fast, 1.1)

        server.command("evict", "--all")
        read, stops = server.metric(READ), server.metric(STOPS)
        with socket.create_connection(("127.0.0.1", server.port)) as stalled:
            stalled.sendall(
                f"GET {server.target('GET', 'cold')} HTTP/1.1\r\nHost: 127.0.0.1:{server.port}\r\n\r\n".encode()
            )
            transfers = [curl(server.url("GET", "cold")) for _ in range(15)]
            detail = f"the 15 were done in {max(seconds_of(transfer) for transfer in transfers):.1f} s"
        report.at_most("16 readers, one stalled: passes of the tape", (server.metric(READ) - read) / size, 1.05, detail)
        report.at_most("16 readers, one stalled: stops of the drive", server.metric(STOPS) - stops, 0)
