"""Holds the archive to what the sender was told. Findings begin with their kind."""

import hashlib
import io
import uuid
import zipfile
from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np

from tests.faults.rig import MAX_ATTEMPTS, PEAK_UV, RMS_UV
from tests.faults.sender import BLOCK_SAMPLES
from tests.faults.stages import KILLS_MACHINE, KILLS_PROCESS

UNFINISHED = """
    SELECT recording_id FROM archive_job WHERE state IN ('waiting', 'running')
    UNION SELECT r.id FROM archive_recording r JOIN archive_uploadedfile f ON f.recording_id = r.id
    WHERE r.status IN ('queued', 'compressing') OR r.status = 'stored' AND f.kept
"""
_MUST_BE_EMPTY = {
    "stuck": UNFINISHED,
    "duplicated: jobs of": """
        SELECT recording_id FROM archive_job GROUP BY recording_id, kind HAVING count(*) > 1""",
    "duplicated: a model of": """
        SELECT m.patient_id FROM archive_patientmodel m JOIN archive_blob b ON b.id = m.blob_id
        GROUP BY m.patient_id, b.sha256 HAVING count(DISTINCT b.id) > 1""",
    "inconsistent: another patient's model serves": """
        SELECT r.id FROM archive_modeluse u JOIN archive_recording r ON r.id = u.recording_id
        JOIN archive_patientmodel m ON m.id = u.model_id WHERE m.patient_id <> r.patient_id""",
    "inconsistent: nothing uses model": """
        SELECT id FROM archive_patientmodel
        WHERE id NOT IN (SELECT model_id FROM archive_modeluse)""",
    "inconsistent: not one upload in the audit log for": """
        SELECT id FROM archive_recording r WHERE 1 <> (SELECT count(*) FROM archive_auditevent
        WHERE recording_id = r.id AND action = 'upload')""",
}


@dataclass(frozen=True)
class Verdict:
    findings: list[str]
    statuses: Counter[str]
    n_models: int
    n_orphans: int
    most_attempts: int  # of a recording that was stored


def audit(rig, parcels):
    objects, ids_by_name = rig.ask("objects"), defaultdict(set)
    for name, id in rig.ask("sql", "SELECT name, recording_id FROM archive_uploadedfile"):
        ids_by_name[name].add(str(uuid.UUID(str(id))))
    listed = rig.ask(
        "sql",
        "SELECT key, n_bytes, sha256 FROM archive_blob "
        "UNION ALL SELECT key, n_bytes, sha256 FROM archive_uploadedfile WHERE kept",
    )
    statuses = Counter(row[0] for row in rig.ask("sql", "SELECT status FROM archive_recording"))
    findings = [
        f"{kind} {row[0]}"
        for kind, query in _MUST_BE_EMPTY.items()
        for row in rig.ask("sql", query)
    ]
    findings += [
        f"lost: object {key}" for key, *facts in listed if objects.get(key) != tuple(facts)
    ]
    if statuses.total() > len(parcels):
        findings.append(f"duplicated: {statuses.total()} recordings of {len(parcels)} uploads")
    for parcel in parcels:
        findings += _of_parcel(rig, parcel, ids_by_name[f"{parcel.label}.hea"], objects)
    held_bytes = sum(objects[key][0] for key, *_ in listed if key in objects)
    findings += _of_savings(rig, parcels, held_bytes)
    [(n_models,)] = rig.ask("sql", "SELECT count(*) FROM archive_patientmodel")
    [(attempts,)] = rig.ask("sql", "SELECT max(attempts) FROM archive_job WHERE state = 'done'")
    parts = rig.ask("sql", "SELECT key FROM archive_uploadpart")
    orphans = objects.keys() - {key for key, *_ in listed + parts}
    return Verdict(findings, statuses, n_models, len(orphans), attempts)


def _of_parcel(rig, parcel, ids, objects):
    for status, text in parcel.refusals:
        yield f"refused: {parcel.label} with {status} {text}"
    if len(ids | parcel.ids) > 1 or [status for status, _ in parcel.answers].count(202) > 1:
        yield f"duplicated: {parcel.label}"
    if not ids & parcel.ids:
        yield f"lost: {parcel.label}"
        return
    route = f"recordings/{min(ids & parcel.ids)}/"
    recording = _get(rig, route).json()
    if parcel.label.startswith((KILLS_PROCESS, KILLS_MACHINE)):
        yield from _of_poison(rig, parcel, recording, objects)
    elif recording["status"] != "stored":
        yield f"stuck: {parcel.label} is {recording['status']}. {recording['error']}"
    else:
        yield from _of_samples(parcel, _get(rig, route + "segment/"))
        yield from _of_files(parcel, _get(rig, route + "original/"))
        if recording["codec"] != ("beat" if parcel.is_aged else parcel.fields["codec"]):
            yield f"wrong: {parcel.label} has the codec {recording['codec']}"


def _of_poison(rig, parcel, recording, objects):
    deaths = len((rig.traps / parcel.label).read_text())
    if recording["status"] != "failed" or deaths > MAX_ATTEMPTS:
        yield f"stuck: {parcel.label} is {recording['status']} after {deaths} deaths"
    kept = {sha256 for _, sha256 in objects.values()}
    if not kept >= {hashlib.sha256(content).hexdigest() for content in parcel.files.values()}:
        yield f"lost: the upload of {parcel.label}"


def _of_samples(parcel, reply):
    if not reply.ok:
        yield f"lost: the samples of {parcel.label}. {reply.text}"
        return
    for sent, read in zip(parcel.signal.channels, reply.json()["channels"], strict=True):
        error_uv = (np.array(read["samples"]) - sent.samples) * sent.step_uv
        rms_uv = np.sqrt((error_uv.reshape(-1, BLOCK_SAMPLES) ** 2).mean(1)).max()
        peak_uv = np.abs(error_uv).max()
        is_lossless = parcel.fields["codec"] == "lossless" and not parcel.is_aged
        if peak_uv > (0 if is_lossless else PEAK_UV + 1e-9) or rms_uv > RMS_UV + 1e-9:
            yield f"wrong: samples of {parcel.label} are off by {peak_uv} µV, RMS {rms_uv:.1f}"


def _of_files(parcel, reply):
    if not reply.ok:
        yield f"lost: the files of {parcel.label}. {reply.text}"
        return
    with zipfile.ZipFile(io.BytesIO(reply.content)) as zipped:
        if {name: zipped.read(name) for name in zipped.namelist()} != parcel.files:
            yield f"wrong: files of {parcel.label}"


def _of_savings(rig, parcels, held_bytes):
    savings = _get(rig, "savings/", "admin").json()
    sent_bytes = sum(len(content) for parcel in parcels for content in parcel.files.values())
    for name, n_bytes in (("original_bytes", sent_bytes), ("stored_bytes", held_bytes)):
        if savings[name] != n_bytes:
            yield f"inconsistent: savings give {savings[name]} {name}, not {n_bytes}"


def _get(rig, route, role="physician"):
    return rig.call(rig.webs[-1], "GET", route, role)
