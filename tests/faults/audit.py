"""Holds the archive to the hospital's book. Findings begin with their kind."""

import gzip
import hashlib
import io
import json
import re
import uuid
import zipfile
import zlib
from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np
import pydicom

from tests.faults import audit_of_exchange
from tests.faults.book import PRIVATE
from tests.faults.rig import MAX_ATTEMPTS, PEAK_UV, RMS_UV
from tests.faults.sender import BLOCK_SAMPLES, N_SAMPLES, RATE
from tests.faults.stages import POISONS
from tests.faults.wires import Refused

UNFINISHED = """
    SELECT recording_id FROM archive_job WHERE state IN ('waiting', 'running')
    UNION SELECT r.id FROM archive_recording r JOIN archive_uploadedfile f ON f.recording_id = r.id
    WHERE r.status = 'stored' AND f.kept
    UNION SELECT id FROM archive_recording WHERE status IN ('queued', 'compressing') OR pending > 0
    UNION SELECT day_id FROM archive_streampiece
    UNION SELECT recording_id FROM archive_streamday WHERE state = 'closed'
    UNION SELECT day_id FROM archive_streampart JOIN archive_recording r ON r.id = day_id
    WHERE r.status = 'stored'
"""
_MUST_BE_EMPTY = {
    "duplicated: jobs of": """
        SELECT recording_id FROM archive_job WHERE state <> 'failed'
        GROUP BY recording_id, kind HAVING count(*) > 1""",
    "duplicated: a model of": """
        SELECT m.patient_id FROM archive_patientmodel m JOIN archive_blob b ON b.id = m.blob_id
        GROUP BY m.patient_id, b.sha256 HAVING count(DISTINCT b.id) > 1""",
    "inconsistent: another patient's model serves": """
        SELECT r.id FROM archive_modeluse u JOIN archive_recording r ON r.id = u.recording_id
        JOIN archive_patientmodel m ON m.id = u.model_id WHERE m.patient_id <> r.patient_id""",
    "inconsistent: nothing uses model": """
        SELECT id FROM archive_patientmodel
        WHERE id NOT IN (SELECT model_id FROM archive_modeluse)""",
}
_UPLOAD_EVENTS = "SELECT recording_id FROM archive_auditevent WHERE action = 'upload'"
_LISTED = """
    SELECT key, n_bytes, sha256 FROM archive_blob
    UNION ALL SELECT key, n_bytes, sha256 FROM archive_uploadedfile WHERE kept"""
_REVISIONS = """
    SELECT id, revision FROM archive_recording UNION ALL SELECT id, revision FROM archive_patient
    UNION ALL SELECT id, revision FROM archive_erasure"""
_ENTRY = re.compile(r"ledger/\w+/../(\w{32})-(\d+)\.json\.gz")


@dataclass(frozen=True)
class Verdict:
    findings: list[str]
    statuses: Counter[str]
    n_models: int
    n_orphans: int


def of_work_left(rig, hospital):
    """The findings that time may mend. The dearer checks wait until the others pass."""
    found = [f"stuck: the hospital's {episode}" for episode in hospital.at_work]
    found += [f"stuck: recording {id}" for (id,) in rig.ask("sql", UNFINISHED)]
    unsent = _listed(hospital.wires, "outbox/")
    return found + [
        f"stuck: a {each['kind']} in the outbox. {each['last_error']}" for each in unsent
    ]


def of_quiet_archive(rig, hospital):
    """So are these, which hold only while no entry is being written."""
    wires, objects = hospital.wires, rig.ask("objects", "main")
    recordings, entries = _listed(wires, "recordings/"), newest_entries(objects)
    stored = [each for each in recordings if each["status"] == "stored"]
    findings = of_copies(rig, objects) + [
        f"inconsistent: {each['id']} reports {each['copies']}"
        for each in stored
        if each["copies"]["intact"] != 1 + rig.has_mirror
    ]
    counted = [key for key, *_ in rig.ask("sql", _LISTED) if "-part-" not in key]
    counted += [entries.get(uuid.UUID(each["id"]).hex) for each in stored]
    # The events of a Holter whose worker was killed twice are found later, and kept in a table.
    late = rig.ask("sql", "SELECT length(content) FROM archive_lateanalysis")
    stored_bytes = sum(len(objects.get(key, b"")) for key in counted) + sum(n for (n,) in late)
    savings = _get(wires, "savings/", "admin").json()
    for name, n_bytes in (
        ("original_bytes", sum(each["original_bytes"] for each in recordings)),
        ("stored_bytes", stored_bytes),
    ):
        if savings[name] != n_bytes:
            findings.append(f"inconsistent: savings give {savings[name]} {name}, not {n_bytes}")
    return findings


def audit(rig, hospital, found_so_far):
    book, wires, objects = hospital.book, hospital.wires, rig.ask("objects", "main")
    findings = [*found_so_far, *book.complaints] + [
        f"{kind} {row[0]}"
        for kind, query in _MUST_BE_EMPTY.items()
        for row in rig.ask("sql", query)
    ]
    rows = rig.ask("sql", "SELECT id, status, format, duration_s FROM archive_recording")
    unclaimed = {_id(id): rest for id, *rest in rows}
    uploads, results = (
        Counter(_id(id) for (id,) in rig.ask("sql", _UPLOAD_EVENTS)),
        defaultdict(list),
    )
    for result in book.results:
        results[result.recording_id].append(result)
    for item in (*book.parcels, *book.streams):
        is_parcel = hasattr(item, "files")
        ids = _ids_of(wires, item, is_parcel)
        known = [id for id in sorted(ids) if unclaimed.pop(id, None)]
        if is_parcel and item.is_erased:
            findings += _of_erased(rig, item, known)
            continue
        if len(ids) > 1 or (is_parcel and [code for code, _ in item.answers].count(202) > 1):
            findings.append(f"duplicated: {item.label}")
        if not known:
            findings.append(f"lost: {item.label}")
            continue
        try:
            recording = _get(wires, f"recordings/{known[0]}/").json()
            findings += _of_chart(wires, item, recording, book.chart_of(item.number))
            if not is_parcel:
                findings += _of_stream(wires, item, recording)
                continue
            if uploads[known[0]] != item.is_in_audit_log:
                findings.append(f"inconsistent: not one upload in the audit log for {item.label}")
            if item.label.startswith(POISONS):
                findings += _of_poison(rig, item, recording, objects)
                continue
            findings += audit_of_exchange.of_results(book, item, results.pop(known[0], []))
            findings += _of_parcel(wires, item, recording)
        except Refused as refusal:
            findings.append(f"lost: {item.label} cannot be read. {refusal}")
    # A device that gets no answer to its opening of a stream opens another.
    empty = [id for id, (_, *rest) in unclaimed.items() if rest == ["stream", 0]]
    strangers = unclaimed.keys() - empty[: book.n_unanswered_openings]
    findings += [f"duplicated: nobody sent recording {id}" for id in strangers]
    erased = {id for parcel in book.parcels if parcel.is_erased for id in parcel.ids}
    findings += [f"wrong: a result for {id}" for id in results.keys() - erased]
    findings += audit_of_exchange.of_records(rig, hospital, _listed(wires, "patients/"))
    findings += [f"private: the log has {text}" for text in re.findall(PRIVATE, rig.log_from(0))]
    [(n_models,)] = rig.ask("sql", "SELECT count(*) FROM archive_patientmodel")
    needed = [key for key, *_ in rig.ask("sql", _LISTED)]
    needed += [key for (key,) in rig.ask("sql", "SELECT key FROM archive_uploadpart")]
    orphans = objects.keys() - {*needed, *newest_entries(objects).values()}
    return Verdict(findings, Counter(row[1] for row in rows), n_models, len(orphans))


def of_copies(rig, in_main=None):
    """Every store must have each listed object, and the entry of each row's latest revision."""
    listed, findings = rig.ask("sql", _LISTED), []
    revisions = {uuid.UUID(str(id)).hex: n for id, n in rig.ask("sql", _REVISIONS)}
    for name, n in rig.ask("sql", "SELECT name, revision FROM archive_site"):
        revisions[hashlib.sha256(name.encode()).hexdigest()[:32]] = n
    for store in ("main", "mirror") if rig.has_mirror else ("main",):
        objects = in_main if in_main and store == "main" else rig.ask("objects", store)
        for key, n_bytes, sha256 in listed:
            content = objects.get(key, b"")
            if (len(content), hashlib.sha256(content).hexdigest()) != (n_bytes, sha256):
                findings.append(f"lost: object {key} in the {store} store")
        entries = newest_entries(objects)
        findings += [
            f"lost: the entry of {id} in the {store} store"
            for id in sorted(revisions.keys() | entries.keys())
            if revision_in(objects.get(entries.get(id), b"")) != revisions.get(id, "no row")
        ]
    return findings


def newest_entries(objects):
    """The key of each id's highest revision."""
    named = filter(None, map(_ENTRY.fullmatch, objects))
    return {each[1]: each[0] for each in sorted(named, key=lambda each: int(each[2]))}


def revision_in(entry):
    try:
        return json.loads(gzip.decompress(entry))["revision"]
    except (OSError, EOFError, ValueError, zlib.error):
        return None


def _ids_of(wires, item, is_parcel):
    """Those that its sender was told, or else those of its order or of its monitor's patient."""
    if is_parcel and not item.order:
        return item.ids
    if not is_parcel and item.id:
        return {item.id}
    query = f"accession={item.order.accession}" if is_parcel else f"patient={item.number}"
    return {each["id"] for each in _listed(wires, f"recordings/?{query}")}


def _of_erased(rig, parcel, known):
    if known:
        yield f"revived: {parcel.label}"
    id = uuid.UUID(min(parcel.ids)).hex
    for store in ("main", "mirror"):
        left = [key for key in rig.ask("objects", store) if id in key]
        if len(left) != 1:  # the entry that says so
            yield f"revived: the {store} store has {left} of {parcel.label}"


def _of_chart(wires, item, recording, number):
    chart = _listed(wires, f"recordings/?patient={number}")
    if recording["patient"] != number or recording["id"] not in [each["id"] for each in chart]:
        yield f"wrong: chart of {item.label} is {recording['patient']}, not {number}"
    if doubt := recording["doubt"] or recording["identity_warning"]:
        yield f"wrong: doubt about {item.label}. {doubt}"


def _of_parcel(wires, parcel, recording):
    route = f"recordings/{recording['id']}/"
    if recording["legal_hold"] != parcel.is_on_hold:
        yield f"wrong: legal hold of {parcel.label}"
    if recording["status"] != "stored":
        yield f"stuck: {parcel.label} is {recording['status']}. {recording['error']}"
        return
    yield from of_content(wires, parcel, route)
    if recording["codec"] != ("beat" if parcel.is_aged else parcel.fields["codec"]):
        yield f"wrong: {parcel.label} has the codec {recording['codec']}"
    placer = (recording.get("order") or {}).get("placer_number")
    if placer != (parcel.order and f"P{parcel.order.accession}"):
        yield f"wrong: order of {parcel.label} is {placer}"
    if parcel.readings or recording["statements"]:
        versions = _get(wires, f"{route}readings/").json()["versions"]
        said = [each["statements"] for each in sorted(versions, key=lambda each: each["version"])]
        if said != [[each] for each in parcel.readings] or [recording["statements"]] != said[-1:]:
            yield f"wrong: readings of {parcel.label} are {said}"


def _of_stream(wires, stream, recording):
    if recording["status"] not in ("stored", "stored" if stream.is_closed else "live"):
        yield f"stuck: {stream.label} is {recording['status']}. {recording['error']}"
    read = _get(wires, f"recordings/{recording['id']}/segment/").json()["channels"]
    if [lead["samples"] for lead in read] != stream.samples:
        yield f"wrong: samples of {stream.label}"


def of_content(wires, parcel, route):
    """Of a Holter's samples only the last are read, but its files have them all."""
    start_s = (len(parcel.signal.channels[0].samples) - N_SAMPLES) // RATE
    return [
        *_of_samples(parcel, _get(wires, f"{route}segment/?start={start_s}")),
        *_of_files(parcel, _get(wires, f"{route}original/").content),
    ]


def _of_poison(rig, parcel, recording, objects):
    deaths = len((rig.traps / parcel.label).read_text())
    if recording["status"] != "failed" or deaths > MAX_ATTEMPTS * (1 + parcel.n_rebuilds):
        yield f"stuck: {parcel.label} is {recording['status']} after {deaths} deaths"
    if not set(objects.values()) >= set(parcel.files.values()):
        yield f"lost: the upload of {parcel.label}"


def _of_samples(parcel, reply):
    for sent, read in zip(parcel.signal.channels, reply.json()["channels"], strict=True):
        error_uv = (np.array(read["samples"]) - sent.samples[-N_SAMPLES:]) * sent.step_uv
        rms_uv = np.sqrt((error_uv.reshape(-1, BLOCK_SAMPLES) ** 2).mean(1)).max()
        peak_uv = np.abs(error_uv).max()
        is_lossless = parcel.fields["codec"] == "lossless" and not parcel.is_aged
        if peak_uv > (0 if is_lossless else PEAK_UV + 1e-9) or rms_uv > RMS_UV + 1e-9:
            yield f"wrong: samples of {parcel.label} are off by {peak_uv} µV, RMS {rms_uv:.1f}"


def _of_files(parcel, content):
    """C-STORE carries a data set, without the head of its file."""
    sent, *_ = parcel.files.values()
    if parcel.way == "dicom":
        is_same = pydicom.dcmread(io.BytesIO(content)) == pydicom.dcmread(io.BytesIO(sent))
    elif parcel.way == "folder":
        is_same = content == sent
    else:
        with zipfile.ZipFile(io.BytesIO(content)) as zipped:
            is_same = {name: zipped.read(name) for name in zipped.namelist()} == parcel.files
    if not is_same:
        yield f"wrong: files of {parcel.label}"


def _id(value):
    return str(uuid.UUID(str(value)))


def _listed(wires, route):
    found, page = [], 1
    while page:
        reply = wires.request("GET", route, "admin", params={"page": page, "page_size": 500}).json()
        found, page = found + reply["results"], reply["next"] and page + 1
    return found


def _get(wires, route, role="physician"):
    return wires.request("GET", route, role)
