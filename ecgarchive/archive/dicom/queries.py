"""Find a site's recordings for a peer, as patients, studies, series or instances (PS3.4 C.4)."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

from django.conf import settings
from django.db.models import Q, QuerySet

from ecgarchive.archive.audit import audit_log
from ecgarchive.archive.db.paging import lazy_cursors
from ecgarchive.archive.db.read_tracker import Subject
from ecgarchive.archive.dicom import charts, index, matching
from ecgarchive.archive.dicom.matching import Attributes, Found, Keys
from ecgarchive.archive.errors import ConflictError, RequestError
from ecgarchive.archive.models import DicomInstance, Peer
from ecgarchive.archive.patients.identity import Identity

UNIQUE_KEYS = {
    "PATIENT": "PatientID",
    "STUDY": "StudyInstanceUID",
    "SERIES": "SeriesInstanceUID",
    "IMAGE": "SOPInstanceUID",
}
"""The key that identifies an item of each level, from the top down."""

STILL_INDEXING = "Earlier recordings are still being indexed; ask by patient ID."

_CHART = "recording__patient"
_DETAILS = [f"{_CHART}__{name}" for name in ("number", "name", "birth_date", "sex")]
_COLUMNS = {name: column for level in index.COLUMNS.values() for name, column in level.items()}
_COLUMNS |= {"PatientID": f"{_CHART}__number"}
# A study matches these if one of its instances does.
_OF_ANY_INSTANCE = {"ModalitiesInStudy": "modality", "SOPClassesInStudy": "sop_class"}
# For each level, the keys that count the values of a column.
_COUNTS = {
    "PATIENT": {
        "NumberOfPatientRelatedStudies": "study_uid",
        "NumberOfPatientRelatedSeries": "series_uid",
        "NumberOfPatientRelatedInstances": "sop_uid",
    },
    "STUDY": {
        "NumberOfStudyRelatedSeries": "series_uid",
        "NumberOfStudyRelatedInstances": "sop_uid",
    },
    "SERIES": {"NumberOfSeriesRelatedInstances": "sop_uid"},
}
_BATCH = 500


def find(peer: Peer, level: str, keys: Keys) -> Found:
    """Keys of the levels above count too, and none is required. Those below are ignored."""
    levels = list(UNIQUE_KEYS)[: list(UNIQUE_KEYS).index(level) + 1]
    columns = {name: column for each in levels for name, column in index.COLUMNS[each].items()}
    columns |= _OF_ANY_INSTANCE if "STUDY" in levels else {}
    constraints = matching.constraints_in(keys, [*charts.KEYS, *columns])
    shortfall = "" if _catch_up(peer, constraints) else STILL_INDEXING
    always = {"RetrieveAETitle": settings.AE_TITLE, "InstanceAvailability": "ONLINE"}
    found: dict[tuple[str, ...], Attributes] = {}
    shown = set()
    if (issuer := charts.issuer_for(peer.site, keys)) is not None:
        with lazy_cursors():
            for row, attributes in _matching(peer, constraints, columns):
                place = tuple(attributes[UNIQUE_KEYS[each]] for each in levels)
                if place not in found and len(found) == matching.MAX_MATCHES:
                    shortfall = matching.TOO_MANY
                    break
                found.setdefault(place, attributes | issuer | always)
                shown.add(
                    Subject(peer.site_id, row[_CHART], None if level == "PATIENT" else row["pk"])
                )
    matches = list(found.values())
    for each in levels:
        _add_summaries(peer, each, keys, matches)
    subjects = shown or {Subject(peer.site_id)}
    audit_log.record_about(None, audit_log.Action.VIEW, subjects, request=f"C-FIND {level.lower()}")
    return Found(matches, "" if _has_all_uids(level, constraints, matches) else shortfall)


def select(peer: Peer, level: str, keys: Keys) -> list[DicomInstance]:
    """Return the instances that a C-MOVE or C-GET names. Only the unique keys count."""
    constraints = matching.constraints_in(keys, UNIQUE_KEYS.values())
    if UNIQUE_KEYS[level] not in constraints or matching.has_wildcard(
        constraints[UNIQUE_KEYS[level]]
    ):
        raise RequestError(f"Give the {UNIQUE_KEYS[level]} to retrieve, without wildcards.")
    if charts.issuer_for(peer.site, keys) is None:
        return []
    is_complete = _catch_up(peer, constraints)
    columns = {name: _COLUMNS[name] for name in UNIQUE_KEYS.values()}
    found: list[DicomInstance] = []
    matches = []
    with lazy_cursors():
        for row, attributes in _matching(peer, constraints, columns):
            if len(found) == matching.MAX_MATCHES:
                raise ConflictError(matching.TOO_MANY)
            found.append(
                DicomInstance(pk=row["pk"], sop_uid=row["sop_uid"], sop_class=row["sop_class"])
            )
            matches.append(attributes)
    if is_complete:
        return found
    if "PatientID" in constraints or not _has_all_uids(level, constraints, matches):
        raise ConflictError(STILL_INDEXING)
    # The rest of these studies is in the same charts, which can be indexed now.
    numbers = "\\".join({each["PatientID"] for each in matches})
    return select(peer, level, {**keys, "PatientID": numbers})


def _catch_up(peer: Peer, constraints: Keys) -> bool:
    return index.catch_up(peer.site, charts.narrowed(peer.site, constraints, "patient"))


def _has_all_uids(level: str, constraints: Keys, matches: Sequence[Attributes]) -> bool:
    """Tell whether a query named its items by their UIDs, and all of them were found."""
    name = UNIQUE_KEYS[level]
    asked = set(constraints.get(name, "").split("\\"))
    return level != "PATIENT" and asked <= {each[name] for each in matches}


def _matching(
    peer: Peer, constraints: Keys, columns: dict[str, str]
) -> Iterator[tuple[dict[str, Any], Attributes]]:
    """Let the database narrow the search, and then apply the rules to what is left."""
    matches, attributes_of = matching.matcher(constraints), cache(charts.attributes_of)
    rows = index.offered(peer.site).filter(charts.narrowed(peer.site, constraints, _CHART))
    for name in constraints.keys() & columns.keys():
        rows = rows.filter(matching.narrowed(name, constraints[name], columns[name]))
    for row in rows.values(*{"pk", _CHART, *_DETAILS, *_COLUMNS.values()}).iterator():
        number, name, born, sex = (str(row[each] or "") for each in _DETAILS)
        if patient := attributes_of(Identity(number, name, born, sex)):
            attributes = {name: row[column] for name, column in columns.items()} | patient
            if matches(attributes):
                yield row, attributes


def _add_summaries(peer: Peer, level: str, keys: Keys, matches: Sequence[Attributes]) -> None:
    """Add the counts and lists of one level that were asked for."""
    counts = {name: column for name, column in _COUNTS.get(level, {}).items() if name in keys}
    lists = {k: column for k, column in _OF_ANY_INSTANCE.items() if level == "STUDY" and k in keys}
    if not (counts or lists):
        return
    unique = UNIQUE_KEYS[level]
    values: dict[tuple[str, str], set[str]] = defaultdict(set)
    for rows in _in_batches(peer, unique, sorted({each[unique] for each in matches})):
        for row in rows.values(*{_COLUMNS[unique], *counts.values(), *lists.values()}):
            for name, column in (counts | lists).items():
                values[row[_COLUMNS[unique]], name].add(row[column])
    for each in matches:
        each |= {name: str(len(values[each[unique], name])) for name in counts}
        each |= {name: "\\".join(sorted(values[each[unique], name])) for name in lists}


def _in_batches(peer: Peer, name: str, values: Sequence[str]) -> Iterator[QuerySet[DicomInstance]]:
    for at in range(0, len(values), _BATCH):
        among = Q(**{f"{_COLUMNS[name]}__in": values[at : at + _BATCH]})
        yield index.offered(peer.site).filter(among)
