"""Turn a row into the bytes of its ledger entry, and read an entry back.

An entry holds every field by name, so a new column needs no change here. A reader gives a field
that an older entry lacks its default.
"""

import gzip
import json
import zlib
from typing import Any

from django.db.models import Exists, Field, Model, OuterRef, Q, QuerySet

from ecgarchive.archive.db.cached_query import CachedQuery
from ecgarchive.archive.ledger.keys import Key
from ecgarchive.archive.models import (
    BedEvent,
    Blob,
    Dismissal,
    FormerNumber,
    Order,
    Outgoing,
    Patient,
    PatientModel,
    Reading,
    Recording,
    SentResult,
    Site,
    Strip,
    UploadedFile,
)
from ecgarchive.archive.models.ledger import COLUMNS, InLedger
from ecgarchive.archive.storage.blob_store import BlobStore
from ecgarchive.errors import DamagedError
from ecgarchive.service.home import SetupError

Entry = dict[str, Any]

FORMAT = 1

PEER_FIELDS = ("name", "protocol", "host", "port", "uses_tls", "gets_results", "gets_pdf")

DECISIONS: dict[str, Any] = {"dismissals": Dismissal, "strips": Strip}

_MAX_BYTES = 2**24
# References by a number that means nothing in another database, and what need not be kept.
_LEFT_OUT = COLUMNS | {"site", "uploader", "import_run", "blob", "lossless_copy"}
_LEFT_OUT |= Patient.UNTRACKED | (Recording.UNTRACKED - {"error"})
_OBJECT = ("key", "n_bytes", "sha256")
_FILES = CachedQuery(lambda: UploadedFile.objects.only("name", *_OBJECT), "recording")


def load(table: type[InLedger], rows: Any) -> Any:
    """Fetch rows so that their entries take few further queries."""
    if table is Recording:
        joined = rows.select_related("site", "patient", "uploader", "blob", "lossless_copy")
        return joined.annotate(
            has_results=Exists(Outgoing.objects.filter(recording=OuterRef("pk")))
            | Exists(SentResult.objects.filter(recording=OuterRef("pk")))
        )
    if table is Patient:
        return rows.select_related("site").annotate(
            has_dependants=Exists(Order.objects.filter(patient=OuterRef("pk")))
            | Exists(BedEvent.objects.filter(patient=OuterRef("pk")))
            | Exists(FormerNumber.objects.filter(patient=OuterRef("pk")))
        )
    return rows


def encode(row: InLedger) -> bytes:
    entry: Entry = {"entry_format": FORMAT, "revision": row.revision, **fields_of(row)}
    if isinstance(row, Site):
        del entry["id"]
        entry["peers"] = list(row.peers.order_by("pk").values(*PEER_FIELDS))
    if isinstance(row, Patient | Recording):
        entry["site"] = row.site.name
    if isinstance(row, Patient):
        entry |= _dependants(row)
    if isinstance(row, Recording):
        entry |= _parts_of(row)
    text = json.dumps(entry, separators=(",", ":"), default=str)
    return gzip.compress(text.encode(), mtime=0)


def owned_by(chart: Patient) -> dict[str, QuerySet[Any]]:
    """Select what was sent for a chart's own number, so that a merge changes no list."""
    return {
        "orders": Order.objects.filter(Q(home=chart) | Q(patient=chart, home=None)),
        "bed_events": BedEvent.objects.filter(patient=chart),
        "former_numbers": FormerNumber.objects.filter(patient=chart),
    }


def plain_fields(table: type[Model]) -> "list[Field[Any, Any]]":
    fields = table._meta.concrete_fields
    return [field for field in fields if not (field.is_relation or field.primary_key)]


def _dependants(chart: Patient) -> Entry:
    if not (vars(chart).get("has_dependants", True) or chart.merged_into_id):
        return {}
    return {
        name: list(rows.order_by("pk").values(*(each.name for each in plain_fields(rows.model))))
        for name, rows in owned_by(chart).items()
    }


def _parts_of(recording: Recording) -> Entry:
    used = (
        recording.patient_models.select_related("blob")
        if recording.blob and not recording.lossless
        else ()
    )
    return (
        {
            "chart_number": recording.patient and recording.patient.number,
            "uploader": recording.uploader and recording.uploader.username,
            "blob": _object(recording.blob),
            "lossless_copy": _object(recording.lossless_copy),
            "files": [{"name": file.name, **_object(file)} for file in _FILES.all(recording.pk)],
            "models": [_model(model) for model in used],
        }
        | _readings(recording)
        | _decisions(recording)
        | _results(recording)
    )


def _readings(recording: Recording) -> Entry:
    """A version that is newer than the row belongs to the next entry."""
    if not recording.reading_version:
        return {}
    versions = recording.readings.filter(version__lte=recording.reading_version).order_by("version")
    return {"readings": list(versions.values(*(each.name for each in plain_fields(Reading))))}


def _decisions(recording: Recording) -> Entry:
    if not recording.has_decisions:
        return {}
    return {name: list(map(fields_of, getattr(recording, name).all())) for name in DECISIONS}


def _results(recording: Recording) -> Entry:
    """Say where each peer has filed the recording's result, and what is still to be sent to it."""
    if not vars(recording).get("has_results", True):
        return {}
    unsent = recording.outgoing.filter(kind=Outgoing.RESULT, sent_at=None).order_by("pk")
    sent = SentResult.objects.filter(recording=recording).order_by("pk")
    return {
        "unsent": list(unsent.values_list("peer__name", "payload")),
        "filings": dict(sent.values_list("peer__name", "filing")),
    }


def _object(kept: Blob | UploadedFile | None) -> Any:
    return kept and {name: getattr(kept, name) for name in _OBJECT}


def _model(model: PatientModel) -> Entry:
    return fields_of(model) | {"blob": _object(model.blob)}


def fields_of(row: Model) -> Entry:
    kept = (field for field in row._meta.concrete_fields if field.name not in _LEFT_OUT)
    return {field.attname: getattr(row, field.attname) for field in kept}


def values_for(table: type[Model], entry: Entry) -> Entry:
    """Convert an entry's plain fields to the values of a table's columns."""
    return {
        field.attname: field.to_python(entry[field.attname])
        for field in table._meta.concrete_fields
        if field.name not in _LEFT_OUT and field.attname in entry
    }


def read_bytes(store: BlobStore, key: Key) -> bytes:
    """Return an entry as it is stored, or raise DamagedError."""
    data = store.read(str(key), 0, _MAX_BYTES)
    decode(data, key)
    return data


def read(store: BlobStore, key: Key) -> Entry:
    return decode(store.read(str(key), 0, _MAX_BYTES), key)


def decode(data: bytes, key: Key) -> Entry:
    """Check an entry by gzip's CRC-32, and that it is the one that its key names."""
    try:
        inflater = zlib.decompressobj(16 + zlib.MAX_WBITS)
        entry = json.loads(inflater.decompress(data, 16 * _MAX_BYTES))
        is_whole = inflater.eof and not inflater.unused_data and entry["revision"] == key.revision
        is_own = entry.get("id", key.id).replace("-", "") == key.id
        version = entry["entry_format"]
    except (zlib.error, ValueError, KeyError, TypeError, AttributeError):
        is_whole = is_own = False
    if not (is_whole and is_own):
        raise DamagedError(f"The ledger entry {key} is damaged.")
    if version != FORMAT:
        raise SetupError(f"A newer ecgarchive wrote the ledger entry {key}. Upgrade first.")
    return entry
