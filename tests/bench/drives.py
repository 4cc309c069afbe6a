"""Feeding and draining emulated drives that stream in real time.

Cartridges are kept in /dev/shm, since they stand for tape and should take nothing from the cache's disk.
"""

import socket
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from load import curl, download, fill, random_file, seconds_of, upload, wrk
from report import Report
from servers import GIB, KIB, MIB, NEVER_DUE, Tapewell, wait_until

RATE = 400e6
LARGE_COUNT, LARGE_BYTES = 8, 512 * MIB
STOPS = "tapewell_virtual_drive_stops_total"
SYNCS, SYNC_SECONDS = "tapewell_index_syncs_total", 3
READ = "tapewell_drive_read_bytes_total"


@contextmanager
def site(scratch: Path, copies: int = 1) -> Iterator[Tapewell]:
    with tempfile.TemporaryDirectory(dir="/dev/shm", prefix="tapewell-bench-") as cartridges:
        (scratch / "cartridges").symlink_to(cartridges)
        library = f'path = "{cartridges}"\nrate = "{RATE / 1e6:.0f} MB/s"'
        with Tapewell(scratch / "site", f"{NEVER_DUE}copies = {copies}", library) as server:
            # Formatting is no part of streaming.
            server.command("flush")
            yield server


def make_room(server: Tapewell, size: int, copies: int = 1) -> None:
    """Lengthens the cartridges' files for the next batch.

    A virtual machine's first touch of a page can cost more than all that is measured, and no tape has that cost.
    """
    for cartridge in sorted(server.directory.parent.glob("cartridges/*.tape"))[:copies]:
        with cartridge.open("ab") as file:
            file.writelines(bytes(MIB) for _ in range(size * 21 // 20 // MIB))


def stage_large(server: Tapewell, scratch: Path) -> None:
    source = random_file(scratch / "source", LARGE_BYTES)
    for number in range(LARGE_COUNT):
        upload(server, f"large{number}", source)
    server.forget_pages()


def judge(report: Report, what: str, rate: float, target: float) -> None:
    report.at_least(f"{what}, share of the drive's rate", rate / RATE, target, f"{rate / 1e6:.0f} MB/s")


def migration(scratch: Path, report: Report) -> None:
    size = LARGE_COUNT * LARGE_BYTES
    with site(scratch, copies=2) as server:
        stage_large(server, scratch)
        make_room(server, size, copies=2)
        judge(report, "Migration on two drives at once", size / server.command("flush"), 0.95)
        report.at_most("Underruns", server.metric(STOPS), 0)


def small_migration(scratch: Path, report: Report) -> None:
    count = 100_000
    with site(scratch) as server:
        fill(server, [f"small/{key:07}" for key in range(count)], 64 * KIB)
        server.forget_pages()
        make_room(server, count * 64 * KIB)
        syncs, seconds = server.metric(SYNCS), server.command("flush")
        judge(report, "Migration of 64 KiB objects", count * 64 * KIB / seconds, 0.8)
        seconds += SYNC_SECONDS * (server.metric(SYNCS) - syncs)
        report.note(f"With a real drive's pause for each sync, that would be {count * 64 * KIB / seconds / RATE:.2f}")


def slow_the_disk(server: Tapewell, rate: float) -> None:
    library = server.directory / "slow_disk.so"
    subprocess.run(["cc", "-shared", "-fPIC", "-o", library, Path(__file__).with_name("slow_disk.c")], check=True)
    server.stop()
    server.variables |= {"LD_PRELOAD": str(library), "SLOW_DISK_RATE": str(rate)}
    server.start()
    # The first request brings the metrics of requests into being.
    server.call("HEAD", "")


def migration_under_load(scratch: Path, report: Report, disk_rate: float | None = None) -> None:
    size, streams = LARGE_COUNT * LARGE_BYTES, 4
    warm, done = [f"get/{key}" for key in range(1000)], threading.Event()
    with site(scratch) as server, ThreadPoolExecutor(2 * streams + 3) as pool:
        source = random_file(scratch / "load", LARGE_BYTES)
        fill(server, warm, 4 * KIB)
        for number in range(streams):
            upload(server, f"cold{number}", source)
        server.command("flush")
        stage_large(server, scratch)
        what = "Migration under PUT and GET load"
        if disk_rate:
            what += f", on a modelled disk of {disk_rate / 1e6:.0f} MB/s"
            slow_the_disk(server, disk_rate)
        make_room(server, size)
        # What the load writes is not due, so it stays out of the batch.
        flushing = pool.submit(server.command, "flush")
        wait_until("the batch", lambda: server.metric("tapewell_drive_written_bytes_total") > 0)

        def repeat(transfer: Callable[[], object]) -> None:
            for _ in range(1000):
                if done.is_set():
                    break
                server.forget_pages()
                transfer()

        def moved() -> list[float]:
            return [server.metric(f"tapewell_s3_{way}_bytes_total") for way in ("received", "sent")]

        seconds, before = int(size / RATE) + 1, moved()
        puts = pool.submit(wrk, server, "PUT", [f"put/{key}" for key in range(30_000)], seconds, 4 * KIB)
        gets = pool.submit(wrk, server, "GET", warm, seconds)
        transfers = [partial(upload, server, f"load{number}", source) for number in range(streams)]
        transfers += [partial(download, server, f"cold{number}") for number in range(streams)]
        running = [pool.submit(repeat, transfer) for transfer in transfers]
        try:
            took = flushing.result()
            received, sent = ((now - then) / took / 1e6 for now, then in zip(moved(), before, strict=True))
        finally:
            done.set()
        for stream in running:
            stream.result()
        judge(report, what, size / took, 0.9)
        report.at_least("MB/s left for each large transfer", min(received, sent) / streams, 4)
        small = f"{puts.result().per_second:.0f} small PUTs and {gets.result().per_second:.0f} GETs a second"
        report.note(f"Meanwhile {received:.0f} MB/s in, {sent:.0f} MB/s out, {small}")
        report.note(f"The drive had {server.metric(STOPS):.0f} underruns")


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
