"""Answer C-FIND, for the Modality Worklist and for stored ECGs."""

from collections.abc import Iterator

from pydicom import Dataset
from pynetdicom import sop_class
from pynetdicom.events import Event

from ecgarchive.archive.dicom import queries, worklist
from ecgarchive.archive.errors import ConflictError, RequestError
from ecgarchive.listeners.dicom import identifiers
from ecgarchive.listeners.dicom.sessions import CANCELLED, PENDING, Session

MODELS = (
    sop_class.ModalityWorklistInformationFind,
    sop_class.PatientRootQueryRetrieveInformationModelFind,
    sop_class.StudyRootQueryRetrieveInformationModelFind,
)

_PENDING_WITH_IGNORED_KEYS = 0xFF01


def handle(event: Event, session: Session) -> Iterator[tuple[int | Dataset, Dataset | None]]:
    try:
        with session.request() as peer:
            with identifiers.decoding():
                identifier = event.identifier
                keys = identifiers.keys_in(identifier)
            if event.context.abstract_syntax == sop_class.ModalityWorklistInformationFind:
                if identifiers.is_empty(identifier):
                    raise RequestError("The query has no key.")
                found, always = worklist.find(peer, keys), {}
            else:
                level = level_of(identifier)
                found = queries.find(peer, level, keys)
                always = {"QueryRetrieveLevel": level}
            for match in found.matches:
                if event.is_cancelled:
                    yield CANCELLED, None
                    return
                is_ignored = any(value and name not in match for name, value in keys.items())
                answer = identifiers.answer(identifier, match, always)
                yield _PENDING_WITH_IGNORED_KEYS if is_ignored else PENDING, answer
            if found.shortfall:
                raise ConflictError(found.shortfall)
    except Exception as error:
        yield session.fail("C-FIND", error), None


def level_of(identifier: Dataset) -> str:
    with identifiers.decoding():
        level = str(identifier.get("QueryRetrieveLevel", "")).strip()
    if level not in queries.UNIQUE_KEYS:
        raise RequestError("The query's level must be PATIENT, STUDY, SERIES or IMAGE.")
    return level
