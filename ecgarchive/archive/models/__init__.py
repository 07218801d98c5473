"""The database tables, one module for each subject. Import them from this package."""

from ecgarchive.archive.models.approvals import ApprovalRequest
from ecgarchive.archive.models.audit import AuditEvent, AuditSeal, AuditTally, PersonalDetail
from ecgarchive.archive.models.dicom import DicomInstance
from ecgarchive.archive.models.exchange import Change, Order, Outgoing, Peer, Protocol, Refusal
from ecgarchive.archive.models.holter import Dismissal, LateAnalysis, Strip
from ecgarchive.archive.models.ingest import (
    ImportedRecording,
    ImportRun,
    ResumableUpload,
    UploadPart,
)
from ecgarchive.archive.models.jobs import Job, Lease
from ecgarchive.archive.models.ledger import Erasure
from ecgarchive.archive.models.monitors import MonitorFeed
from ecgarchive.archive.models.patient_models import ModelUse, PatientModel
from ecgarchive.archive.models.patients import Patient, Sex
from ecgarchive.archive.models.readings import Reading
from ecgarchive.archive.models.record_system import (
    BedEvent,
    FormerNumber,
    ReceivedMessage,
    SentResult,
)
from ecgarchive.archive.models.recordings import Recording, Status, Supplement, UploadedFile
from ecgarchive.archive.models.sites import Site
from ecgarchive.archive.models.storage import Blob, Discard, MirrorRemoval, Orphan, StoreMark
from ecgarchive.archive.models.streams import StreamDay, StreamPart, StreamPiece
from ecgarchive.archive.models.users import LoginAttempt, Role, Token, User

__all__ = [
    "ApprovalRequest",
    "AuditEvent",
    "AuditSeal",
    "AuditTally",
    "BedEvent",
    "Blob",
    "Change",
    "DicomInstance",
    "Discard",
    "Dismissal",
    "Erasure",
    "FormerNumber",
    "ImportRun",
    "ImportedRecording",
    "Job",
    "LateAnalysis",
    "Lease",
    "LoginAttempt",
    "MirrorRemoval",
    "ModelUse",
    "MonitorFeed",
    "Order",
    "Orphan",
    "Outgoing",
    "Patient",
    "PatientModel",
    "Peer",
    "PersonalDetail",
    "Protocol",
    "Reading",
    "ReceivedMessage",
    "Recording",
    "Refusal",
    "ResumableUpload",
    "Role",
    "SentResult",
    "Sex",
    "Site",
    "Status",
    "StoreMark",
    "StreamDay",
    "StreamPart",
    "StreamPiece",
    "Strip",
    "Supplement",
    "Token",
    "UploadPart",
    "UploadedFile",
    "User",
]
