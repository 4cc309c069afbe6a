"""Resident memory under a huge object, and under many waiting clients."""

import re
import resource
import socket
import time
from pathlib import Path

from load import download, fill, random_file, upload
from report import Report
from servers import GIB, MIB, NEVER_DUE, Tapewell, wait_until

RING_MIB = 64
LIMIT_MIB = 256 + RING_MIB
SETTINGS = f'{NEVER_DUE}[recall]\nmemory = "{RING_MIB} MiB"\n'


def huge_object(scratch: Path, report: Report) -> None:
    source = random_file(scratch / "source", GIB)
    with Tapewell(scratch / "site", SETTINGS) as server:
        upload_id = re.findall("<UploadId>(.*)</UploadId>", server.call("POST", "huge", {"uploads": ""}).decode())[0]
        for number in range(1, 21):
            upload(server, "huge", source, {"partNumber": str(number), "uploadId": upload_id})
        etags = re.findall("<ETag>.*?</ETag>", server.call("GET", "huge", {"uploadId": upload_id}).decode())
        parts = "".join(f"<Part><PartNumber>{n}</PartNumber>{etag}</Part>" for n, etag in enumerate(etags, 1))
        server.call(
            "POST",
            "huge",
            {"uploadId": upload_id},
            f"<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>".encode(),
        )
        server.command("flush")
        server.command("evict", "--all")
        download(server, "huge")
        detail = f"{server.metric('tapewell_drive_read_bytes_total') / GIB:.0f} GiB read back from tape"
        report.at_most("Peak MiB for a 20 GiB object, to tape and back", server.peak_mib(), LIMIT_MIB, detail)


def waiting_gets(scratch: Path, report: Report) -> None:
    """Each waits for an object of its own, and then does not read it, which is the most that they can cost."""
    keys, size = [f"cold/{key}" for key in range(1000)], 8 * MIB
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    with Tapewell(scratch / "site", SETTINGS) as server:
        fill(server, keys, size)
        server.command("flush")
        server.command("evict", "--all")
        server.stop()
        server.configure(SETTINGS, 'mount_time = "15s"')
        server.start()

        clients = [socket.create_connection(("127.0.0.1", server.port)) for _ in keys]
        for client, key in zip(clients, keys, strict=True):
            head = f"Host: 127.0.0.1:{server.port}\r\nConnection: close"
            client.sendall(f"GET {server.target('GET', key)} HTTP/1.1\r\n{head}\r\n\r\n".encode())
        wait_until("the GETs", lambda: server.metric("tapewell_recalls_waiting") == len(keys), every=0.2)
        time.sleep(5)
        report.at_most("Peak MiB with 1,000 GETs waiting for a mount", server.peak_mib(), LIMIT_MIB)

        wait_until("the recalls", lambda: server.metric("tapewell_recalls_waiting") == 0, every=0.2)
        for client in clients:
            with client, client.makefile("rb") as answer:
                if len(answer.read().split(b"\r\n\r\n", 1)[1]) != size:
                    raise OSError("a download was cut short")
        report.at_most("Peak MiB once all 1,000 have had data and stalled", server.peak_mib(), LIMIT_MIB)
