"""The cluster set-up under load: `python -m benchmarks load`. It needs Linux and the dev extras.

It starts its own S3 server, and makes and removes a database and keys on the PostgreSQL and Redis
that the tests use. Every signal is synthetic.
"""

import http.client
import json
import os
import random
import re
import secrets
import socket
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import psycopg
import requests
from pydicom import Dataset
from pynetdicom import AE, sop_class
from urllib3 import encode_multipart_formdata

from benchmarks import large_archive, list_requests
from ecgarchive.formats import write_recording
from ecgarchive.synthetic import synthetic_ecg
from tests.deployment import Deployment, cluster_variables, eventually
from tests.s3 import S3Server

Headers = Mapping[str, str]

_DAY_S, _HOLTER_RATE, _N_RESTING = 24 * 3600, 250, 120
_ROLES = ("uploader", "physician", "admin")
_METRICS_TOKEN = secrets.token_hex(20)


@dataclass(frozen=True)
class Timing:
    median_ms: float
    p99_ms: float
    per_s: float
    cpu_ms: float  # of our own processes, for each request
    n_errors: int


class Archive:
    def __init__(self, deployment: Deployment) -> None:
        self.deployment = deployment
        sites = ("--site", "north", "--site", "south", "--site", "west")
        self.server = deployment.serve()
        adding = [deployment.start("user", "add", role, "--role", role, *sites) for role in _ROLES]
        printed = dict(zip(_ROLES, (process.finish() for process in adding), strict=True))
        self.tokens = {role: text.splitlines()[-1] for role, text in printed.items()}
        self.cookies = {role: self._log_in(role, text) for role, text in printed.items()}

    def _log_in(self, role: str, printed: str) -> str:
        address, password = (
            f"{self.deployment.url}/login/",
            re.findall(r"Password: (\S+)", printed),
        )
        with requests.Session() as browser:
            browser.trust_env = False
            form = {"username": role, "password": password[0]}
            form["csrfmiddlewaretoken"] = browser.get(address).cookies["csrftoken"]
            browser.post(address, form, allow_redirects=False)
            return f"sessionid={browser.cookies['sessionid']}"

    def login(self, role: str, address: str = "/api/") -> Headers:
        if address == "/metrics":
            return {"Authorization": f"Bearer {_METRICS_TOKEN}"}
        if address.startswith("/api/"):
            return {"Authorization": f"Bearer {self.tokens[role]}"}
        return {"Cookie": self.cookies[role]}

    @contextmanager
    def served_with(self, **variables: str) -> Iterator[None]:
        """Meanwhile, requests go to a second web server that has these settings."""
        first = self.server, self.deployment.url
        self.server = self.deployment.serve("--no-worker", "--no-scheduler", **variables)
        try:
            yield
        finally:
            self.server.kill()
            self.server, self.deployment.url = first

    def connect(self) -> http.client.HTTPConnection:
        return http.client.HTTPConnection(urlsplit(self.deployment.url).netloc, timeout=120)

    def cpu_s(self) -> float:
        stats = (Path(f"/proc/{pid}/stat").read_text() for pid in self.server.survivors())
        ticks = sum(int(n) for stat in stats for n in stat.rpartition(")")[2].split()[11:13])
        return ticks / os.sysconf("SC_CLK_TCK")

    def timed(
        self,
        role: str,
        address: Callable[[], str],
        n_readers: int,
        duration_s: float,
        status: int = 200,
    ) -> Timing:
        headers, cpu_before_s = self.login(role, address()), self.cpu_s()
        began_s = time.perf_counter()

        def read(_: int) -> list[tuple[float, int]]:
            found = []
            with closing(self.connect()) as connection:
                while (asked_s := time.perf_counter()) < began_s + duration_s or len(found) < 5:
                    connection.request("GET", address(), headers=headers)
                    response = connection.getresponse()
                    response.read()
                    found.append((1000 * (time.perf_counter() - asked_s), response.status))
            return found

        with ThreadPoolExecutor(n_readers) as pool:
            times_ms, statuses = np.concatenate(list(pool.map(read, range(n_readers)))).T
        per_s = len(times_ms) / (time.perf_counter() - began_s)
        cpu_ms = 1000 * (self.cpu_s() - cpu_before_s) / len(times_ms)
        return Timing(
            *np.percentile(times_ms, [50, 99]), per_s, cpu_ms, int(sum(statuses != status))
        )

    def upload(self, form: tuple[bytes, str]) -> str:
        with closing(self.connect()) as connection:
            headers = {**self.login("uploader"), "Content-Type": form[1]}
            connection.request("POST", "/api/v1/recordings/", form[0], headers)
            response = connection.getresponse()
            assert response.status == 202, response.read()
            return json.load(response)["id"]

    def await_stored(self, ids: Sequence[str]) -> None:
        query = "SELECT DISTINCT status FROM archive_recording WHERE id = ANY(%s::uuid[])"
        with psycopg.connect(self.database_url, autocommit=True) as database:

            def are_stored() -> bool:
                statuses = {status for (status,) in database.execute(query, [list(ids)])}
                assert not statuses & {"failed", "held"}, self.server.output
                return statuses == {"stored"}

            eventually(are_stored)

    @property
    def database_url(self) -> str:
        return self.deployment.variables["DATABASE_URL"]


@contextmanager
def running_archive() -> Iterator[Archive]:
    os.environ.setdefault(
        "ECGARCHIVE_TEST_POSTGRES_URL", "postgresql://postgres@127.0.0.1/postgres"
    )
    os.environ.setdefault("ECGARCHIVE_TEST_REDIS_URL", "redis://127.0.0.1:6379/0")
    with (
        tempfile.TemporaryDirectory() as folder,
        S3Server(Path(folder, "s3")) as s3,
        cluster_variables() as variables,
    ):
        deployment = Deployment(Path(folder), variables | s3.variables())
        try:
            yield Archive(deployment)
        finally:
            for process in deployment.processes:
                process.kill()


def wfdb_form(duration_s: int, rate: int, n_leads: int, seed: int) -> tuple[bytes, str]:
    with tempfile.TemporaryDirectory() as folder:
        signal = synthetic_ecg(duration_s, rate, n_leads, seed)
        paths = write_recording(signal, Path(folder, "ecg.hea"))
        files = [("files", (path.name, path.read_bytes())) for path in paths]
    return encode_multipart_formdata([("patient", f"P{seed}"), ("site", "north"), *files])


def measure_reads(archive: Archive, holter_id: str) -> Iterator[str]:
    draw = random.Random(0)

    def stretch() -> str:
        start_s = draw.randrange(_DAY_S - 10)
        return f"/api/v1/recordings/{holter_id}/segment/?start={start_s}&duration=10"

    print(
        "\n| Request | Readers | Median, ms | 99th percentile, ms | Requests a second "
        "| CPU, ms | Errors |"
    )
    print("|---|--:|--:|--:|--:|--:|--:|")
    archive.timed("physician", stretch, 4, 1)
    for n_readers in (1, 16):
        empty = archive.timed("physician", lambda: "/api/v1/codecs/", n_readers, 2)
        read = archive.timed("physician", stretch, n_readers, 6)
        _print_row("`codecs/`, with a token", n_readers, empty)
        _print_row("10 s of two leads", n_readers, read)
        if read.n_errors or empty.n_errors:
            yield "requests failed"
        if n_readers == 1 and (read.median_ms >= 25 or read.p99_ms >= 100):
            yield "one reader's median is not under 25 ms, or its 99th percentile under 100 ms"
        if n_readers > 1 and read.per_s < 100:
            yield "16 readers get fewer than 100 reads a second"
    with archive.served_with(ECGARCHIVE_READ_CACHE_MIB="1"):
        archive.timed("physician", stretch, 4, 1)
        for n_readers in (1, 16):
            read = archive.timed("physician", stretch, n_readers, 4)
            _print_row("The same, with a cache of 1 MiB", n_readers, read)
            if read.n_errors:
                yield "requests failed"


def _print_row(name: str, n_readers: int, timing: Timing) -> None:
    print(
        f"| {name} | {n_readers} | {timing.median_ms:.1f} | {timing.p99_ms:.0f} "
        f"| {timing.per_s:.0f} | {timing.cpu_ms:.1f} | {timing.n_errors} |"
    )


def measure_ingest(archive: Archive) -> Iterator[str]:
    forms = [wfdb_form(10, 500, 12, seed) for seed in range(100, 100 + _N_RESTING)]
    cpu_before_s, began_s = archive.cpu_s(), time.perf_counter()
    with ThreadPoolExecutor(4) as pool:
        archive.await_stored(list(pool.map(archive.upload, forms)))
    per_s = _N_RESTING / (time.perf_counter() - began_s)
    cpu_ms = 1000 * (archive.cpu_s() - cpu_before_s) / _N_RESTING
    print(f"\nIngest, upload to `stored`: {per_s:.1f} a second, {cpu_ms:.0f} ms of CPU each.")
    if per_s < 10:
        yield "fewer than 10 resting ECGs a second are stored"


def measure_lists(archive: Archive) -> Iterator[str]:
    groups = {}
    for (name, role), addresses in list_requests.ADDRESSES.items():
        groups[name] = {}
        for address in addresses:
            status = 302 if address.endswith("/next/") else 200
            found = archive.timed(role, address.__str__, 1, 0, status)
            groups[name][address] = found.median_ms
            if found.n_errors:
                yield f"{address} is refused"
    groups["C-FIND"] = {}
    for level, keys in list_requests.FINDS:
        asked = " ".join([level, *(f"{name}={value}" for name, value in keys.items())])
        groups["C-FIND"][asked] = _time_find_ms(archive, level, keys)
    print("\n| Lists | Requests | Median, ms | Slowest, ms | The slowest request |")
    print("|---|--:|--:|--:|---|")
    for name, times_ms in groups.items():
        slowest = max(times_ms, key=times_ms.__getitem__)
        print(
            f"| {name} | {len(times_ms)} | {np.median(list(times_ms.values())):.0f} "
            f"| {times_ms[slowest]:.0f} | `{slowest.replace('|', '%7C')}` |"
        )
        yield from (f"{asked} takes {ms:.0f} ms" for asked, ms in times_ms.items() if ms >= 200)


def _time_find_ms(archive: Archive, level: str, keys: Mapping[str, str]) -> float:
    """Return the median of five queries on one association, each until its last answer."""
    query, model = Dataset(), sop_class.PatientRootQueryRetrieveInformationModelFind
    query.update({"PatientID": "", "PatientName": ""})
    if level == "WORKLIST":
        model, step = sop_class.ModalityWorklistInformationFind, Dataset()
        query.ScheduledProcedureStepSequence = [step]
        for name, value in keys.items():
            setattr(step if name.startswith("Scheduled") else query, name, value)
    else:
        query.update({"QueryRetrieveLevel": level, **keys})
    port = archive.server.says(r"Listening for DICOM on 127.0.0.1 port (\d+)")[1]
    peer = AE("PACS")
    peer.add_requested_context(model)
    association, times_ms = peer.associate("127.0.0.1", int(port), ae_title="ECGARCHIVE"), []
    try:
        association.dul.socket.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for _ in range(5):
            began_s = time.perf_counter()
            *_, (last, _) = association.send_c_find(query, model)
            times_ms.append(1000 * (time.perf_counter() - began_s))
            assert last.Status == 0, last
    finally:
        association.release()
    return float(np.median(times_ms))


def store_holter(archive: Archive) -> str:
    form, resting = wfdb_form(_DAY_S, _HOLTER_RATE, 2, seed=1), wfdb_form(10, 500, 12, seed=2)
    began_s, cpu_before_s = time.perf_counter(), archive.cpu_s()
    holter_id = archive.upload(form)
    accepted_s = time.perf_counter()
    archive.await_stored([archive.upload(resting)])
    overtaken_s = time.perf_counter()
    archive.await_stored([holter_id])
    print(
        f"A 24-hour Holter of {len(form[0]) / 1e6:.0f} MB is accepted in "
        f"{accepted_s - began_s:.1f} s, and stored in {time.perf_counter() - began_s:.0f} s with "
        f"{archive.cpu_s() - cpu_before_s:.0f} s of CPU. A resting ECG sent just after it is "
        f"stored in {overtaken_s - accepted_s:.2f} s."
    )
    return holter_id


def fill(archive: Archive) -> None:
    """Fill the first release's schema, time the upgrade, and serve what it grows into."""
    deployment = archive.deployment
    archive.server.kill()
    with psycopg.connect(archive.database_url, autocommit=True) as database:
        # The store has the sites' ledger entries, so their revisions must come back.
        sites = database.execute("SELECT revision, id FROM archive_site").fetchall()
        large_archive.time_upgrade(deployment, database)
        database.cursor().executemany("UPDATE archive_site SET revision = %s WHERE id = %s", sites)
        large_archive.fill_second_release(database)
    deployment.start("peer", "add", "PACS", "--protocol", "dicom", "--site", "north").finish()
    archive.server = deployment.serve("--dicom-port", "0", ECGARCHIVE_METRICS_TOKEN=_METRICS_TOKEN)
    is_settled = """SELECT NOT EXISTS (SELECT FROM savings_stale) AND 20000 >
        (SELECT max(id) FROM archive_auditevent) - (SELECT max(last_id) FROM archive_audittally)"""
    with psycopg.connect(archive.database_url, autocommit=True) as database:
        eventually(lambda: database.execute(is_settled).fetchall() == [(True,)], 1800)
        database.execute("VACUUM ANALYZE")
        [(n_bytes,)] = database.execute("SELECT pg_database_size(current_database())")
    print(f"{large_archive.N_RECORDINGS:,} recordings take {n_bytes / 1e6:.0f} MB of database.")


def main() -> list[str]:
    print(f"{os.cpu_count()} cores, with a load average of {os.getloadavg()[0]:.1f} at the start.")
    with running_archive() as archive:
        fill(archive)
        holter_id = store_holter(archive)
        return [
            *measure_reads(archive, holter_id),
            *measure_ingest(archive),
            *measure_lists(archive),
        ]
