"""The lists and searches that `load` times, in groups. They fit the rows of `large_archive`."""

from datetime import UTC, datetime, timedelta
from uuid import UUID

from benchmarks.large_archive import id_of


def _day(days_ago: int) -> str:
    return (datetime.now(UTC) - timedelta(days_ago)).date().isoformat()


_WEEK, _YEAR, _LONG_AGO = _day(7), _day(365), _day(3000)
_PATIENT, _RECORDING = id_of("patient", 1234), id_of("recording", 654_321)
_NOBODY = UUID(int=1)
# All, none, one, the commonest family name, a sixth of all, two words, a birth date, an accession.
_SEARCHES = (
    *("mrn", "zzz", "mrn123456", "barbarbar", "bel", "q", "barbarbar+kin"),
    *(_day(20_000), "A654321"),
)


def _each(address: str, *queries: str) -> list[str]:
    return [f"{address}?{query}".removesuffix("?") for query in queries]


ADDRESSES: dict[tuple[str, str], list[str]] = {
    ("Recordings", "physician"): _each(
        "/api/v1/recordings/",
        *("", "page=200", "page=10000", "site=west", "codec=spiht", "codec=none"),
        *("status=stored", "status=failed", "accession=A654321", "patient=MRN1234"),
        *(f"patient_id={_PATIENT}", f"uploaded_after={_WEEK}", f"uploaded_before={_YEAR}"),
        *(f"recorded_after={_LONG_AGO}", f"recorded_before={_LONG_AGO}&site=south&codec=beat"),
    ),
    ("An uploader's recordings", "uploader"): ["/api/v1/recordings/", "/upload/"],
    ("Patients", "physician"): [
        *_each("/api/v1/patients/", "", "page=1000", "site=west", "number=MRN1234"),
        *_each("/api/v1/patients/", f"birth_date={_day(20_000)}"),
        *_each("/patients/", "", "page=20"),
        f"/api/v1/patients/{_PATIENT}/readings/",
    ],
    ("Search for patients", "physician"): [
        *(f"/api/v1/patients/?search={words}" for words in _SEARCHES),
        *(f"/patients/?q={words}" for words in _SEARCHES),
    ],
    ("Worklist", "physician"): [
        *_each("/api/v1/worklist/", "", "page=2000", "site=west", "location=Ward+7", "location=X"),
        *_each("/api/v1/worklist/", f"first_day={_WEEK}", f"last_day={_LONG_AGO}"),
        *_each("/worklist/", "page=200", "site=west", "location=Ward+7", "location=X"),
        *_each("/worklist/", f"first={_WEEK}", f"last={_LONG_AGO}", ""),
        f"/recordings/{_RECORDING}/next/",
    ],
    ("FHIR Observations", "physician"): [
        f"/api/v1/fhir/Observation?_summary=true&{query}".removesuffix("&")
        for query in (
            *("", "_offset=1000", "_sort=date", "_sort=_id", f"_id={_RECORDING}"),
            *(f"patient={_PATIENT}", "patient.identifier=MRN1234", "patient.name=barbarbar"),
            *(f"date={_YEAR}", f"date={_YEAR[:4]}", f"date=ge{_LONG_AGO}", f"date=lt{_LONG_AGO}"),
            *(f"date=ge{_WEEK}T08:00:00Z", "status=final", "status=amended", "code=131328"),
            *("code=none", "identifier=E654321", "identifier=urn:example:ecg|E654321"),
            *("identifier=none", "based-on=ServiceRequest/1", "encounter=1"),
        )
    ],
    ("FHIR Patients", "physician"): _each(
        "/api/v1/fhir/Patient",
        *("", "_sort=name", "_sort=-birthdate", "_sort=given", "identifier=MRN1234"),
        *("identifier=urn:example:mrn|MRN1234", "name=barbarbar", "name=zzz", "given=kin"),
        *("family:exact=BARBARBAR", "name:contains=rbarb", f"birthdate={_day(20_000)}"),
        *("birthdate=lt1990", "gender=female", f"_id={_PATIENT}&_revinclude=Observation:patient"),
    ),
    ("Change feed", "physician"): _each("/api/v1/changes/", "", "cursor=900000"),
    ("Savings", "admin"): [
        *_each("/api/v1/savings/", "", "site=west&codec=beat", f"uploaded_after={_YEAR}"),
        *_each("/api/v1/savings/", "patient=MRN1234", "status=failed"),
        *_each("/api/v1/savings/breakdown/", "by=site", "by=month", "by=day", "by=patient"),
        *_each("/api/v1/savings/breakdown/", "by=patient&page=100", "by=patient&codec=beat"),
        *_each("/api/v1/savings/breakdown/", f"by=patient&uploaded_after={_YEAR}"),
        *_each("/admin/", "", "site=west", "codec=beat", "first=2000-01-01", f"first={_WEEK}"),
        *_each("/admin/", f"first={_YEAR}", f"first={_LONG_AGO}&last={_YEAR}&codec=spiht"),
    ],
    ("Audit log", "admin"): [
        *_each("/api/v1/audit/", "", "page=200", "action=upload", "action=erase", "site=west"),
        *_each("/api/v1/audit/", "user=physician", "user=nobody", "token_id=999", "address=none"),
        *_each("/api/v1/audit/", f"after={_LONG_AGO}&before={_YEAR}", f"patient_id={_PATIENT}"),
        *_each("/api/v1/audit/", f"recording_id={_RECORDING}", f"recording_id={_NOBODY}"),
        *_each("/admin/audit/", "", "patient=MRN1234", f"last={_LONG_AGO}&action=view"),
        "/api/v1/audit/export/?cursor=2000000&limit=500",
    ],
    ("Other lists for admins, and metrics", "admin"): [
        *(f"/api/v1/{name}/" for name in ("queue", "deleted", "doubtful", "duplicates")),
        *(f"/api/v1/{name}/" for name in ("integrity", "approvals", "outbox", "refusals")),
        *(f"/admin/{name}/" for name in ("queue", "doubtful", "duplicates", "peers", "users")),
        *_each("/admin/patients/", "", "q=barbarbar"),
        *_each("/admin/keeping/", "", "show=holds"),
        f"/admin/patients/{_PATIENT}/",
        "/metrics",
    ],
}
"""The addresses of each group, with the role that asks for them."""

_DATE = _day(400).replace("-", "")
# Recording 654,321 is at the site of the peer that asks.
FINDS: list[tuple[str, dict[str, str]]] = [
    *(
        (level, keys)
        for level in ("PATIENT", "STUDY")
        for keys in (
            {"PatientID": "MRN1234"},
            {"PatientID": "MRN12345*"},
            {"PatientID": "none"},
            {"PatientName": "BARBELCOR^KIN*"},
            {"PatientName": "ZZZ*"},
            {"PatientBirthDate": _day(20_000).replace("-", "")},
        )
    ),
    ("STUDY", {"StudyDate": _DATE, "StudyTime": "08-09"}),
    ("STUDY", {"AccessionNumber": "A654321"}),
    ("STUDY", {"AccessionNumber": "A65432*"}),
    ("STUDY", {"StudyInstanceUID": "2.25.1654321", "NumberOfStudyRelatedInstances": ""}),
    ("SERIES", {"StudyInstanceUID": "2.25.1654321"}),
    ("SERIES", {"SeriesInstanceUID": "2.25.2654321"}),
    ("IMAGE", {"SOPInstanceUID": "2.25.3654321"}),
    ("IMAGE", {"SOPInstanceUID": "2.25.9"}),
    ("WORKLIST", {"ScheduledProcedureStepStartDate": _WEEK.replace("-", "") + "-"}),
    ("WORKLIST", {"PatientID": "MRN1234"}),
    ("WORKLIST", {"AccessionNumber": "A970000"}),
]
"""The level and the keys of each C-FIND."""
