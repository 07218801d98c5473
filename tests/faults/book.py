"""The hospital's own book of what the archive has acknowledged, and whose each thing is."""

import itertools
import string
from dataclasses import dataclass, field
from datetime import date, timedelta

import ecgarchive

TRY_AGAIN = (503, 507)
PRIVATE = r"QX\d{5}|Synthetic[a-z]+|Finding \w+ of"
"""Matches every record number, family name and physician's statement of the book."""


@dataclass(frozen=True)
class Person:
    number: str
    name: str
    born: date


@dataclass
class Order:
    accession: str
    person: Person
    is_open: bool = True


@dataclass
class Parcel:
    """One recording's files, and every answer to them: a status, and the id or else the body.

    A cart is told no id. Its file has the accession number of its `order`.
    """

    label: str
    signal: ecgarchive.Recording
    files: dict[str, bytes]
    fields: dict[str, object]
    number: str  # the record number that it was sent for, or moved to
    way: str = "upload"  # or "parts", "dicom" or "folder"
    order: Order | None = None
    is_aged: bool = False
    is_on_hold: bool = False
    is_erased: bool = False
    is_in_audit_log: bool = True  # until a database that has its upload's event is lost
    n_rebuilds: int = 0
    answers: list[tuple[int, str]] = field(default_factory=list)
    readings: list[str] = field(default_factory=list)  # each confirmed version's statement

    @property
    def ids(self):
        return {text for status, text in self.answers if status in (200, 202)}

    @property
    def route(self):
        return f"recordings/{min(self.ids)}/"


@dataclass
class Stream:
    """`samples` has a list for each lead, with None for what was not sent. A monitor has no id."""

    label: str
    number: str
    samples: list[list[int | None]]
    id: str | None = None
    is_closed: bool = False


@dataclass(frozen=True)
class Result:
    """An ORU as the record system has filed it. `content` is all of it but for its times."""

    control_id: str
    recording_id: str
    number: str
    name: str
    accession: str
    status: str
    is_withdrawal: bool
    statements: tuple[str, ...]
    content: str


class Book:
    def __init__(self):
        self.parcels, self.streams, self.orders, self.results = [], [], [], []
        self.people = {}  # by record number, as the record system has stated them
        self.bed_events = []  # each a record number, a kind and a bed
        self.merges, self.merges_by_hl7 = {}, {}  # each old number's new one
        self.commitments = {}  # for each transaction, None or the reports' failure reason, or 0
        self.complaints = []  # findings that were made during the day
        self.n_unanswered_openings = self.n_retried = self.n_backups = 0
        self._serials = itertools.count(1)

    def serial(self):
        return next(self._serials)

    def new_person(self):
        serial = self.serial()
        letters = "".join(string.ascii_lowercase[int(digit)] for digit in str(serial))
        born = date(1940, 1, 1) + timedelta(11 * serial)
        return Person(f"QX{serial:05}", f"Synthetic{letters}^Test", born)

    def chart_of(self, number):
        return self.merges.get(number, number)
