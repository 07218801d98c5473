"""Time and memory for a synthetic upload of 3 GB, sent in chunks and then as a resumable one.

It runs on the embedded set-up, and needs Linux and 12 GB of disk.
"""

import re
import tempfile
import time
from base64 import b64encode
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import numpy as np
import requests

from tests.deployment import Deployment, Process

_PIECE_BYTES, _N_PIECES, _N_LEADS = 1_200_000, 2500, 12
_N_BYTES = _PIECE_BYTES * _N_PIECES
_HEADER = f"long {_N_LEADS} 200 {_N_BYTES // 2 // _N_LEADS}\n" + "".join(
    f"long.dat 16 200/mV 16 0 0 0 0 lead{n}\n" for n in range(_N_LEADS)
)
_MOST_GROWTH_MB = 200


def _samples() -> Iterator[bytes]:
    piece = np.random.default_rng(0).integers(-200, 200, _PIECE_BYTES // 2).astype("<i2").tobytes()
    return (piece for _ in range(_N_PIECES))


def _in_chunks(archive: Deployment, token: str) -> requests.Response:
    def body() -> Iterator[bytes]:
        part = "--edge\r\nContent-Disposition: form-data; name={}\r\n\r\n".format
        yield (part("patient") + "1\r\n" + part("files; filename=long.hea") + _HEADER).encode()
        yield ("\r\n" + part("files; filename=long.dat")).encode()
        yield from _samples()
        yield b"\r\n--edge--\r\n"

    headers = {"Content-Type": "multipart/form-data; boundary=edge"}
    return archive.call("POST", "recordings/", token, headers=headers, data=body())


def _resumably(archive: Deployment, token: str) -> requests.Response:
    name = b64encode(b"long.dat").decode()
    headers = {"Upload-Length": str(_N_BYTES), "Upload-Metadata": f"filename {name}"}
    upload_id = archive.call("POST", "uploads/", token, headers=headers).json()["id"]
    headers = {"Upload-Offset": "0", "Content-Type": "application/offset+octet-stream"}
    archive.call("PATCH", f"uploads/{upload_id}/", token, headers=headers, data=_samples())
    fields, header = {"patient": "2", "uploads": upload_id}, {"files": ("long.hea", _HEADER)}
    return archive.call("POST", "recordings/", token, data=fields, files=header)


def _peaks_mb(server: Process) -> dict[str, float]:
    statuses = {pid: Path(f"/proc/{pid}/status").read_text() for pid in server.survivors()}
    return {
        pid: int(re.findall(r"VmHWM:\s+(\d+)", text)[0]) / 1e3 for pid, text in statuses.items()
    }


def main() -> Iterator[str]:
    print("| Upload of 3 GB | Seconds to 202 | Growth of peak memory, MB |\n|---|--:|--:|")
    for name, send in (("Chunked", _in_chunks), ("Resumable", _resumably)):
        with (
            tempfile.TemporaryDirectory() as folder,
            closing(Deployment(Path(folder), {})) as archive,
        ):
            server = archive.serve("--no-worker", DATABASE_URL="", REDIS_URL="")
            added = archive.start("user", "add", "u", "--role", "uploader", DATABASE_URL="")
            token = added.finish().splitlines()[-1]
            before_mb, began_s = _peaks_mb(server), time.perf_counter()
            response = send(archive, token)
            assert response.status_code == 202, response.text
            took_s, after_mb = time.perf_counter() - began_s, _peaks_mb(server)
            growth_mb = max(after_mb[pid] - before_mb[pid] for pid in before_mb.keys() & after_mb)
            server.kill()
            archive.processes.clear()  # or their logs are printed
        print(f"| {name} | {took_s:.0f} | {growth_mb:.0f} |")
        if growth_mb > _MOST_GROWTH_MB:
            yield f"{name.lower()} uploads take more than {_MOST_GROWTH_MB} MB"
