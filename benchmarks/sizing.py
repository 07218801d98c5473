"""Upload real files to a running archive, and count the bytes that each costs.

It needs this repository's history, and the PostgreSQL and Redis that the tests use.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from pathlib import Path
from statistics import mean

import numpy as np

import ecgarchive
from benchmarks import first_release
from benchmarks.common import data_folder, print_table
from benchmarks.requirements import figure
from benchmarks.served import Served, files_of, served
from ecgarchive.container import Container
from ecgarchive.formats import open_recording
from ecgarchive.formats.rebuilding.supplements import make_supplement
from ecgarchive.formats.stated import blank_if_placeholder, is_placeholder_number

_RESTING = {
    "DICOM carts": "dicom/*.dcm",
    "GE MUSE XML": "muse/*.xml",
    "Philips XML": "sierra/*",
    "HL7 aECG": "aecg/*[0e].xml",
    "SCP-ECG": "scp/*.scp",
    "PTB-XL": "twelve-lead/HR*.hea",
    "Georgia": "twelve-lead/E*.hea",
    "Ningbo": "twelve-lead/JS*.hea",
}
_HOLTERS = {
    "MIT-BIH Arrhythmia": "mitdb/?[01][03].hea",
    "CPSC 2021": "cpsc2021/*.hea",
    "MIT-BIH Supraventricular": "svdb/*.hea",
    "An ISHNE file": "ishne/*.ecg",
}
_BEDS = {
    "An intensive care monitor": "wfdb-variants/v102s.hea",
    "MIT-BIH record 100": "mitdb/100.hea",
}
_SITES = [f"site-{n}" for n in range(5)]
"""Each ECG goes to every site, so that the database's growth is many times its page size."""

_BLOCK_BYTES, _FOLD_S, _DAY_S, _N_READS = 4096, 120, 86_400, 500
_PACK = """
import sys, pathlib
from ecgarchive.container import make_plan
from ecgarchive.formats import open_recording, pack
for n, path in enumerate(sys.argv[1:]):
    with open_recording([pathlib.Path(path)]) as opened, open(f"{n}.ecgz", "wb") as sink:
        pack(opened, sink, make_plan(opened.source))
"""


def _paths(pattern: str) -> list[Path]:
    return sorted(data_folder().resolve().glob(pattern))


def _start(archive: Served) -> None:
    (mirror := archive.folder / "mirror").mkdir()
    archive.variables |= {"ECGARCHIVE_MIRROR_DIR": str(mirror), "ECGARCHIVE_STREAM_FOLD_S": "1"}
    archive.add_by_command("admin", "admin", ["first", *_SITES])
    archive.serve()
    archive.add_user("doctor", "physician", _SITES)
    for site in ("first", *_SITES):
        peer = {"name": site, "protocol": "dicom", "site": site}
        archive.ask("admin", "peers/", "POST", json=peer)


@cache
def _states_a_number(path: Path) -> bool:
    with open_recording([path]) as opened:
        number = opened.source.metadata.get("patient", {}).get("number", "")
    return bool(blank_if_placeholder(number)) and not is_placeholder_number(number)


def _upload(archive: Served, path: Path, site: str, **fields: str) -> str:
    """Return the id as the store's keys have it. A file that states no patient gets its own."""
    whose = {} if _states_a_number(path) else {"patient": path.stem}
    response = archive.send("admin", files_of(path), site=site, **whose, **fields)
    assert response.status_code == 202, response.text
    if response.json()["status"] == "held":
        route = f"recordings/{response.json()['id']}/release/"
        archive.ask("admin", route, "POST", json={"patient": path.stem})
    return response.json()["id"].replace("-", "")


def _sizes(folder: Path, pattern: str = "*") -> list[int]:
    return [path.stat().st_size for path in folder.rglob(pattern) if path.is_file()]


def _in_blocks(sizes: Iterable[int]) -> int:
    return sum(-(-size // _BLOCK_BYTES) * _BLOCK_BYTES for size in sizes)


def _uploaded_bytes(path: Path) -> int:
    return sum(map(len, files_of(path).values()))


def _database_bytes(archive: Served) -> int:
    """Count tables and indexes as they lie, with whatever free room updates have left in them."""
    archive.settle()
    if not archive.variables["DATABASE_URL"]:
        query = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
    else:
        archive.rows("VACUUM")
        query = "SELECT sum(pg_total_relation_size(relid)) FROM pg_stat_user_tables"
    return int(archive.rows(query)[0][0])


def _supplement_bytes(paths: Sequence[Path]) -> list[int]:
    """Have the first release make the blobs, and give each what an upgrade adds to it."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-W", "ignore", "-c", _PACK, *paths]
        subprocess.run(command, cwd=folder, env=os.environ | first_release.variables(), check=True)
        blobs = (Path(folder, f"{n}.ecgz").read_bytes() for n in range(len(paths)))
        return [len(make_supplement(Container(blob)) or b"") for blob in blobs]


def _send_resting(archive: Served) -> tuple[dict[str, list[str]], list[float]]:
    """Return each source's ids, and the database's growth for each ECG and for each read."""
    for pattern in _RESTING.values():  # An empty table or index grows by a page at once.
        _upload(archive, _paths(pattern)[0], "first")
    before = _database_bytes(archive)
    ids = {
        name: [_upload(archive, path, site) for path in _paths(pattern) for site in _SITES]
        for name, pattern in _RESTING.items()
    }
    filled = _database_bytes(archive)
    listed = archive.ask("doctor", f"recordings/?page_size={_N_READS}").json()["results"]
    start = _database_bytes(archive)
    for n in range(_N_READS):
        archive.ask("doctor", f"recordings/{listed[n % len(listed)]['id']}/segment/?duration=0.1")
    growth = (filled - before) / len(listed), (_database_bytes(archive) - start) / _N_READS
    return ids, list(growth)


def _print_resting(archive: Served, ids: Mapping[str, list[str]]) -> None:
    store, rows = archive.home / "blobs", []
    row_bytes = dict(
        archive.rows(
            "SELECT replace(id::text, '-', ''), pg_column_size(r) FROM archive_recording r"
        )
    )
    supplements = iter(_supplement_bytes([p for each in _RESTING.values() for p in _paths(each)]))
    for name, pattern in _RESTING.items():
        blobs, entries = (
            [size for id in ids[name] for size in _sizes(store / kind / id[:2], f"{id}*")]
            for kind in ("recordings", "ledger/recordings")
        )
        paths = _paths(pattern)
        sizes = (
            *(mean(map(_uploaded_bytes, paths)), mean(blobs), mean(entries)),
            _in_blocks(blobs + entries) / len(ids[name]),
            *(mean(row_bytes[id] for id in ids[name]), mean(next(supplements) for _ in paths)),
        )
        rows.append([name, len(paths), *(figure(size / 1e3) for size in sizes)])
    heading = ["Uploaded", "Blob", "Ledger entry", "Both in 4 KiB blocks", "Row", "Supplement"]
    print_table("kB for a resting ECG", ["Source", "Files", *heading], rows)


def _print_copies(archive: Served) -> None:
    archive.await_none("SELECT key FROM archive_blob WHERE mirror_checked_at IS NULL")
    archive.run("backup", backup := archive.folder / "backup")
    [(n_ecgs,)] = archive.rows("SELECT count(*) FROM archive_recording")
    places = {
        "Blob store": _sizes(archive.home / "blobs"),
        "Of that, the charts' entries": _sizes(archive.home / "blobs/ledger/charts"),
        "Mirror": _sizes(archive.folder / "mirror"),
        "Backup": _sizes(backup),
        "Of that, the tables and the index, twice": _sizes(backup, "*.json*"),
    }
    print_table(
        f"For each of {n_ecgs} resting ECGs",
        ["Place", "Files", "kB", "kB in 4 KiB blocks"],
        (
            [
                name,
                *(
                    figure(n / n_ecgs)
                    for n in (len(sizes), sum(sizes) / 1e3, _in_blocks(sizes) / 1e3)
                ),
            ]
            for name, sizes in places.items()
        ),
    )


def _signals(recording: ecgarchive.Recording) -> str:
    return f"{len(recording.channels)} at {recording.channels[0].sampling_rate:g} Hz"


def _print_holters(archive: Served) -> None:
    rows = []
    for name, pattern in _HOLTERS.items():
        paths = _paths(pattern)
        recordings = list(map(ecgarchive.read, paths))
        sizes = [sum(map(_uploaded_bytes, paths))]
        for codec in ("lossless", "beat"):
            ids = [_upload(archive, path, "first", codec=codec) for path in paths]
            archive.settle()
            sizes.append(sum(sum(_sizes(archive.home / "blobs", f"{id}*.ecgz")) for id in ids))
        hours = sum(each.duration_s for each in recordings) / 3600
        per_hour = (figure(size / hours / 1e6) for size in sizes)
        rows.append([name, _signals(recordings[0]), figure(hours), *per_hour])
    heading = ["Source", "Leads", "Hours measured", "Uploaded", "`lossless`", "`beat`"]
    print_table("MB for an hour of a Holter", heading, rows)


def _play(archive: Served, recording: ecgarchive.Recording) -> list[float]:
    """Send whole folds, and return their seconds, their parts' bytes and the blob's."""
    calibration = ("label", "sampling_rate", "gain", "baseline", "unit")
    channels = [{key: getattr(each, key) for key in calibration} for each in recording.channels]
    body = {"patient": "BED", "site": "first", "start_time": None, "channels": channels}
    id = archive.ask("admin", "streams/", "POST", json=body).json()["id"]
    starts_s = range(0, int(recording.duration_s) - _FOLD_S + 1, _FOLD_S)
    for start_s in starts_s:
        samples = []
        for channel in recording.channels:
            first, stop = (round(t * channel.sampling_rate) for t in (start_s, start_s + _FOLD_S))
            values = np.where(np.isnan(channel.physical()), None, channel.samples)
            samples.append(values[first:stop].tolist())
        piece = {"start_s": start_s, "samples": samples}
        archive.ask("admin", f"streams/{id}/pieces/", "POST", json=piece)
        archive.await_none("SELECT id FROM archive_streampiece WHERE part_id IS NULL")
    parts = archive.rows(
        "SELECT n_bytes FROM archive_blob b JOIN archive_streampart p ON p.blob_id = b.id"
    )
    assert len(parts) == len(starts_s)
    archive.ask("admin", f"streams/{id}/close/", "POST")
    archive.await_none("SELECT state FROM archive_streamday WHERE state != 'done'")
    [blob] = _sizes(archive.home / "blobs/recordings", f"{id.replace('-', '')}-{'?' * 16}.ecgz")
    return [len(starts_s) * _FOLD_S, sum(size for (size,) in parts), blob]


def _print_beds(archive: Served) -> None:
    rows = []
    for name, pattern in _BEDS.items():
        recording = ecgarchive.read(*_paths(pattern))
        duration_s, *sizes = _play(archive, recording)
        per_day = (figure(size * _DAY_S / duration_s / 1e6) for size in sizes)
        rows.append([name, _signals(recording), figure(duration_s / 60), *per_day])
    heading = ["Source", "Channels", "Minutes measured", "Parts, until the day is stored", "Blob"]
    print_table("MB for a day of a live bed", heading, rows)


def main() -> None:
    growth = {}
    with served("PostgreSQL") as archive:
        _start(archive)
        ids, growth["PostgreSQL"] = _send_resting(archive)
        _print_resting(archive, ids)
        _print_copies(archive)
    with served("SQLite") as archive:
        _start(archive)
        _, growth["SQLite"] = _send_resting(archive)
        rows = ([name, *(figure(each / 1e3) for each in sizes)] for name, sizes in growth.items())
        print_table("kB of the database", ["Database", "A resting ECG", "A read"], rows)
        _print_holters(archive)
        _print_beds(archive)
