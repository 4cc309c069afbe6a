"""Load from wrk and curl."""

import json
import os
import socket
import subprocess
import tempfile
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from servers import MIB, Server

CONNECTIONS = 32


@dataclass
class Outcome:
    requests: int
    seconds: float
    server_cpu_seconds: float

    @property
    def per_second(self) -> float:
        return self.requests / self.seconds

    @property
    def cpu_microseconds(self) -> float:
        return self.server_cpu_seconds / self.requests * 1e6


def wrk(server: Server, method: str, keys: Iterable[str], seconds: int, size: int = 0) -> Outcome:
    """Goes round the keys until the time is up."""
    with tempfile.NamedTemporaryFile("w", dir=server.directory) as targets:
        targets.writelines(server.target(method, key) + "\n" for key in keys)
        targets.flush()
        script = str(Path(__file__).with_name("load.lua"))
        command = ["wrk", "-t1", f"-c{CONNECTIONS}", f"-d{seconds}s", "--timeout", "60s", "-s", script]
        command += [f"http://127.0.0.1:{server.port}", "--", targets.name, method, str(size)]
        cpu_before = server.cpu_seconds()
        summary = json.loads(subprocess.run(command, check=True, capture_output=True).stdout.splitlines()[-1])
    if summary["errors"]:
        raise OSError(f"{summary['errors']} of {server.name}'s answers to {method} were errors")
    return Outcome(summary["requests"], summary["seconds"], server.cpu_seconds() - cpu_before)


def fill(server: Server, keys: list[str], size: int) -> None:
    """Writes each key once."""
    body = os.urandom(size)

    def put_all(share: list[str]) -> None:
        with socket.create_connection(("127.0.0.1", server.port)) as connection, connection.makefile("rb") as answers:
            for key in share:
                head = f"PUT {server.target('PUT', key)} HTTP/1.1\r\nHost: 127.0.0.1:{server.port}\r\n"
                connection.sendall(f"{head}Content-Length: {size}\r\n\r\n".encode() + body)
                if b" 200 " not in (status := answers.readline()):
                    raise OSError(f"PUT {key}: {status!r}")
                while answers.readline().strip():
                    pass

    with ThreadPoolExecutor(CONNECTIONS) as pool:
        list(pool.map(put_all, (keys[start::CONNECTIONS] for start in range(CONNECTIONS))))


def curl(url: str, *options: str) -> subprocess.Popen[bytes]:
    command = ["curl", "--silent", "--fail", "--noproxy", "*", "-o", os.devnull, "-w", "%{time_total}", *options, url]
    return subprocess.Popen(command, stdout=subprocess.PIPE)


def seconds_of(transfer: subprocess.Popen[bytes]) -> float:
    seconds = float(transfer.communicate()[0])
    if transfer.returncode:
        raise OSError(f"curl ended with status {transfer.returncode}")
    return seconds


def upload(server: Server, key: str, path: Path, query: dict[str, str] | None = None) -> float:
    return seconds_of(curl(server.url("PUT", key, query), "-T", str(path)))


def download(server: Server, key: str, *options: str) -> float:
    return seconds_of(curl(server.url("GET", key), *options))


def random_file(path: Path, size: int) -> Path:
    with path.open("wb") as file:
        for _ in range(size // MIB):
            file.write(os.urandom(MIB))
        os.fsync(file.fileno())
    return path
