"""Give a chart's details as DICOM attributes, and narrow a search by the patient's keys."""

import re
from datetime import datetime

from django.db.models import Q

from ecgarchive.archive.db.text import folded
from ecgarchive.archive.dicom import matching
from ecgarchive.archive.dicom.matching import Attributes, Keys
from ecgarchive.archive.models import Patient, Site
from ecgarchive.archive.patients.identity import Identity
from ecgarchive.archive.patients.issuers import comparable
from ecgarchive.formats import interpretation
from ecgarchive.formats.dicom.values import LO, line, person_name

_KNOWN = ("PatientID", "PatientName", "PatientBirthDate", "PatientSex")
# A chart has neither. If they were ignored as other keys are, every patient would match.
_UNKNOWN = ("AdmissionID", "OtherPatientIDs")
KEYS = (*_KNOWN, *_UNKNOWN)


def attributes_of(identity: Identity) -> Attributes | None:
    """Return None if DICOM cannot hold the record number. Altered, it could be another's."""
    number, _, born, sex = interpretation.patient_in({"patient": identity.known()})
    if line(number, LO) != number:
        return None
    known = zip(_KNOWN, (number, person_name(identity.name), born, sex), strict=True)
    return dict(known) | dict.fromkeys(_UNKNOWN, "")


def issuer_for(site: Site, keys: Keys) -> Attributes | None:
    """Name the site's issuer of record numbers. Return None if the query asks for another's."""
    if not site.issuers:
        return {}
    asked = keys.get("IssuerOfPatientID", "").strip("*")
    own = [each for each in site.issuers if not asked or comparable(each) == comparable(asked)]
    if not own:
        return None
    return {"IssuerOfPatientID": next((each for each in own if line(each, LO) == each), "")}


def narrowed(site: Site, constraints: Keys, path: str) -> Q:
    """Build a filter that keeps at least the rows whose chart, at `path`, matches."""
    condition = Q()
    if number := constraints.get("PatientID"):
        condition &= matching.narrowed("PatientID", number, "number")
        if matching.has_wildcard(number) and "\\" not in number:  # This text has an index of parts.
            condition &= Q(search_text__contains=max(re.split("[*?]", folded(number)), key=len))
    if born := constraints.get("PatientBirthDate"):
        ends = matching.bounds("PatientBirthDate", born)
        condition &= Q(birth_date__range=[datetime.strptime(e, "%Y%m%d").date() for e in ends])
    for word in re.findall(r"\w+", folded(constraints.get("PatientName", ""))):
        condition &= Q(search_text__contains=word)
    if not condition:
        return Q()
    return Q(**{f"{path}__in": Patient.objects.filter(condition, site=site).values("pk")})
