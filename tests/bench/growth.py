"""What each operation costs at ten million objects beside one million, and a million restores at once.

Uploading that many would take hours, so the large catalogues are made by cloning the rows of one real object. A tenth
of the clones are cached, a tenth wait for tape, and a tenth are being restored, so that the queues grow too.
"""

import random
import sqlite3
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from statistics import median

from load import fill, wrk
from memory import LIMIT_MIB, SETTINGS
from peer import in_turn
from report import Report
from servers import KIB, MIB, NEVER_DUE, Server, Tapewell, fetch, wait_until

FIRST_ID = 10**15
KEY = "CAST(printf('d%05d/o%08d', n / 1000, n) AS BLOB)"
FILE_BYTES = 32 * MIB
CARTRIDGES = 100
FAR_FUTURE = 4 * 10**12


def key_of(number: int) -> str:
    return f"d{number // 1000:05}/o{number:08}"


def clone(catalog: Path, count: int) -> None:
    def numbers(start: int, step: int) -> str:
        return f"WITH RECURSIVE s(n) AS (SELECT {start} UNION ALL SELECT n + {step} FROM s WHERE n + {step} < {count})"

    def copy(table: str, step: int = 1, **changed: str) -> None:
        columns = [changed.get(row[1], f"t.{row[1]}") for row in db.execute(f"PRAGMA table_info({table})")]
        db.execute(f"CREATE TEMP TABLE one_{table} AS SELECT * FROM {table} LIMIT 1")
        db.execute(
            f"{numbers(0, step)} INSERT INTO {table} SELECT {', '.join(columns)} FROM s CROSS JOIN one_{table} t"
        )

    blob, file = f"{FIRST_ID} + n", f"{FIRST_ID + 10**8} + n / 1000"
    with closing(sqlite3.connect(catalog)) as db:
        db.executescript("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA cache_size = -500000")
        copy("versions", object_key=KEY, negated_id=f"-({blob})", blob_id=blob, **{"class": "'GLACIER'"})
        copy("blobs", id=blob, archived="n % 10 <> 1")
        copy("pieces", blob_id=blob)
        copy("tape_extents", blob_id=blob, block="n")
        copy("cache_extents", 10, blob_id=blob, file_id=file)
        copy("cache_files", 1000, id=file, state="'idle'", bytes=str(FILE_BYTES), used_at="n")
        db.execute(f"UPDATE counters SET total = total + {count // 1000 * FILE_BYTES} WHERE name = 'CacheBytes'")
        db.execute(
            f"""{numbers(1, 10)} INSERT INTO tape_queue
            (blob_id, copy, pool, size, pack, queued_at, due_at, done_bytes, done_segments, state)
            SELECT {blob}, 2, 'default', 4096, TRUE, 0, {FAR_FUTURE}, 0, 0, 'waiting' FROM s"""
        )
        db.execute("UPDATE site SET flush_mark = 0")
        db.execute(
            f"""{numbers(2, 10)} INSERT INTO restores
            (version_id, blob_id, size, tier, days, requested_at, held, barcode, block)
            SELECT {blob}, {blob}, 4096, 2, 1, 0, TRUE, 'AWAY', n FROM s"""
        )
        db.execute("INSERT INTO restore_queues VALUES ('AWAY', 2, 0)")
        db.commit()
        db.execute("PRAGMA journal_mode = WAL")


class Grown(Tapewell):
    def __init__(self, directory: Path, count: int) -> None:
        super().__init__(directory)
        self.count, self.random, self.is_busy = count, random.Random(1), False
        self.start()
        self.call("PUT", "template", body=bytes(4 * KIB))
        self.command("flush")
        self.stop()
        catalog = directory / "tapewell-data/catalog.sqlite"
        clone(catalog, count)
        self.catalog_bytes = catalog.stat().st_size
        self.set_capacity(2 * count // 1000 * FILE_BYTES)

    def set_capacity(self, capacity: float) -> None:
        library = f'cartridges = {CARTRIDGES}\nmount_time = "{"1h" if self.is_busy else "0s"}"'
        self.capacity = capacity
        self.configure(f'{NEVER_DUE}[cache]\ncapacity = "{capacity:.0f} B"', library)

    def make_busy(self) -> None:
        """Makes the whole backlog due, and spreads the restores over the library, whose drives never end a load."""
        self.stop()
        with closing(sqlite3.connect(self.directory / "tapewell-data/catalog.sqlite")) as db:
            db.execute("UPDATE tape_queue SET due_at = 1")
            db.execute(f"UPDATE restores SET barcode = printf('TW%04dL9', 1 + version_id / 10 % {CARTRIDGES})")
            db.execute("INSERT INTO restore_queues SELECT barcode, 2, 0 FROM cartridges")
            db.commit()
        self.is_busy = True
        self.set_capacity(self.capacity)
        self.start()

    def any_key(self) -> str:
        return key_of(self.random.randrange(self.count - 2000))

    def mean(self, histogram: str, work: Callable[[], object]) -> float:
        """Of what the server itself timed meanwhile."""
        before = self.metric(f"{histogram}_sum"), self.metric(f"{histogram}_count")
        work()
        return (self.metric(f"{histogram}_sum") - before[0]) / (self.metric(f"{histogram}_count") - before[1])

    def request_seconds(self, request: Callable[[], object], times: int) -> float:
        request()
        return self.mean("tapewell_s3_request_duration_seconds", lambda: [request() for _ in range(times)])

    def put(self) -> float:
        return 1 / wrk(self, "PUT", (f"{self.any_key()}+" for _ in range(60_000)), 4, 4 * KIB).per_second

    def head(self) -> float:
        return self.request_seconds(lambda: self.call("HEAD", self.any_key()), 2000)

    def page(self) -> float:
        return self.request_seconds(lambda: self.call("GET", "", {"list-type": "2", "start-after": self.any_key()}), 50)

    def delimited_page(self) -> float:
        return self.request_seconds(lambda: self.call("GET", "", {"list-type": "2", "delimiter": "/"}), 20)

    def decision(self) -> float:
        if not self.is_busy:
            self.make_busy()
        return self.mean("tapewell_scheduler_plan_seconds", lambda: time.sleep(5))

    def scrape(self) -> float:
        began = time.monotonic()
        for _ in range(200):
            fetch(self.admin_port, "GET", "/metrics")
        return (time.monotonic() - began) / 200

    def restart(self) -> float:
        self.stop()
        return self.start()

    def eviction(self) -> float:
        """When the cache has just been made a hundred files too small."""
        target = self.metric("tapewell_cache_used_bytes") - 100 * FILE_BYTES
        self.set_capacity(target / 0.9)
        self.restart()
        wait_until("the eviction", lambda: self.metric("tapewell_cache_used_bytes") <= target, every=0.3)
        wait_until("its end", lambda: self.metric("tapewell_cache_eviction_seconds_count") > 0)
        return self.metric("tapewell_cache_eviction_seconds_sum")


def growth(scratch: Path, report: Report) -> None:
    costs: dict[str, Callable[[Grown], float]] = {
        "HEAD": Grown.head,
        "Listing page": Grown.page,
        "Listing page with a delimiter": Grown.delimited_page,
        "PUT": Grown.put,
        "Metrics scrape": Grown.scrape,
        "Start-up": lambda server: median(server.restart() for _ in range(5)),
        "Eviction pass": Grown.eviction,
        "Scheduling decision": Grown.decision,
    }
    with Grown(scratch / "small", 10**6) as small, Grown(scratch / "large", 10**7) as large:
        for what, cost in costs.items():

            def measure(server: Server, _: int, cost: Callable[[Grown], float] = cost) -> float:
                return cost(small if server is small else large)

            at_one, at_ten = map(median, in_turn((small, large), measure))
            detail = f"{at_one * 1e3:.3g} ms, then {at_ten * 1e3:.3g} ms"
            report.at_most(f"{what}, ten million objects against one", at_ten / at_one, 1.5, detail)
        report.note(f"The catalogue takes {large.catalog_bytes / large.count:.0f} bytes an object")


def million_restores(scratch: Path, report: Report) -> None:
    count, size = 10**6, 4 * KIB
    with Tapewell(scratch / "site", SETTINGS.replace("[recall]", 'stub_size = "0 B"\n[recall]')) as server:
        fill(server, [key_of(number) for number in range(count)], size)
        report.note(f"A million objects of 4 KiB went to tape in {server.command('flush'):.0f} s")
        server.command("evict", "--all")
        server.stop()
        catalog = server.directory / "tapewell-data/catalog.sqlite"
        report.note(f"Their catalogue takes {catalog.stat().st_size / count:.0f} bytes an object")
        server.start()
        seconds = server.command("restore", "s3://bench", "--tier", "bulk")
        if server.metric("tapewell_drive_read_bytes_total") != count * size:
            raise OSError("the restores did not read each object once")
        detail = f"they took {seconds:.0f} s and {server.metric('tapewell_drive_mounts_total'):.0f} mount"
        report.at_most("Peak MiB for a million restores at once", server.peak_mib(), LIMIT_MIB, detail)
