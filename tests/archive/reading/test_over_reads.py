"""A physician's reading is versioned, leads in all that leaves the archive, and is never lost."""

import subprocess
from datetime import datetime

import pytest

import ecgarchive
from ecgarchive.archive.ingest import rereading
from ecgarchive.archive.integrity import backups
from ecgarchive.archive.ledger import writing
from ecgarchive.archive.models import AuditEvent, Change, Reading, Recording
from ecgarchive.archive.storage import store_marker
from ecgarchive.container import Container
from ecgarchive.formats import original_files
from tests.archive.helpers import age, days_pass, row, set_policy, unzipped
from tests.archive.integrity.test_restore import lose_the_archive
from tests.archive.patients.people import file, merge
from tests.archive.reading.desk import NOTE, QTC, STATEMENT, add_colleague, from_cart, listed, write
from tests.archive.rebuild.test_rebuild import lose_database_and_rebuild
from tests.conftest import require_tool
from tests.hospital import refusal

SUFFIXES = {"dicom": "dcm", "aecg": "xml", "fhir": "json", "edf": "edf", "ecgz": "ecgz"}


@pytest.fixture
def sierra(data):
    return {"129DYPRG.XML": (data / "sierra/129DYPRG.XML").read_bytes()}


def exported(hospital, route, **query):
    """Each export by its format, as its bytes and as it is read back."""
    for format in (*SUFFIXES, "wfdb", "export"):
        (folder := hospital.folder / f"{format}-{len(list(hospital.folder.iterdir()))}").mkdir()
        if format == "export":
            files = {"a.ecgz": hospital.get(route + "export/", **query).getvalue()}
        else:
            content = hospital.get(route + "segment/", format=format, **query).getvalue()
            files = unzipped(content) if format == "wfdb" else {f"a.{SUFFIXES[format]}": content}
        for name, content in files.items():
            (folder / name).write_bytes(content)
        main = next(folder.glob("*.hea" if format == "wfdb" else "a.*"))
        yield format, b"".join(files.values()), ecgarchive.read(main).metadata


def pdf_text(hospital, route, **query):
    content = hospital.get(route + "segment/", format="pdf", **query).getvalue()
    require_tool("pdftotext", "poppler-utils")
    done = subprocess.run(["pdftotext", "-", "-"], input=content, capture_output=True, check=True)
    return done.stdout.decode()


def fhir_statuses(hospital, route):
    """As an Observation gives it whole and in summary, and as a search finds it."""
    address = f"fhir/Observation/{route.split('/')[1]}"
    found = {hospital.get(address, _summary=each).json()["status"] for each in ("true", "false")}
    searched = {
        status
        for status in ("preliminary", "final", "amended")
        if hospital.get("fhir/Observation", status=status, _summary="count").json()["total"]
    }
    assert found == searched
    return found


def test_only_a_confirmed_reading_leads_in_exports_and_the_file_stays(hospital, sierra):
    route, author = hospital.stored(sierra, patient=""), add_colleague(hospital)
    cart = hospital.get(route).json()["readings"]
    start = hospital.get(route + "readings/").json()
    assert (start["version"], start["versions"]) == (0, [])
    assert start["current"]["statements"] == cart[0]["statements"][:-1]  # not "Unconfirmed…"

    assert write(hospital, route, confirm=False, statements=["Only a thought"]).status_code == 201
    assert hospital.get(route).json()["readings"] == cart
    assert fhir_statuses(hospital, route) == {"preliminary"}
    assert "thought" not in pdf_text(hospital, route)
    assert listed(hospital) == [route]

    write(hospital, route, 1, author)
    write(hospital, route, 2, confirm=False, statements=["Only a thought"])
    expected = {"by": "person", "author": author, "status": "confirmed"}
    expected |= {"statements": [STATEMENT, f"Note: {NOTE}"], "measurements": [QTC]}
    for format, _, metadata in [*exported(hospital, route), ("", b"", hospital.get(route).json())]:
        leading, other = metadata["readings"]
        assert {key: leading[key] for key in expected} == expected, format
        assert metadata["statements"] == expected["statements"], format
        assert other["statements"] == cart[0]["statements"], format
    text = pdf_text(hospital, route)
    assert text.index(f"Confirmed by {author}") < text.index(STATEMENT) < text.index("Acute MI")
    assert "thought" not in text
    assert fhir_statuses(hospital, route) == {"final"}
    assert listed(hospital) == []

    assert hospital.get(route + "original/").getvalue() == sierra["129DYPRG.XML"]
    (kept,) = original_files(Container(hospital.get(route + "export/").getvalue()))
    assert b"".join(kept.read()) == sierra["129DYPRG.XML"]

    secrets, text = (author, NOTE, STATEMENT), pdf_text(hospital, route, deidentify=True)
    assert not [each for each in secrets if each in text]
    for format, content, metadata in exported(hospital, route, deidentify=True):
        assert not [s for s in secrets if s.encode() in content or s in str(metadata)], format
        assert metadata["measurements"] == [QTC], format
        assert metadata["readings"][0]["at"] is None, format

    write(hospital, route, 3)
    assert fhir_statuses(hospital, route) == {"amended"}
    kinds = Change.objects.exclude(kind="stored").order_by("pk").values_list("kind", flat=True)
    assert list(kinds) == ["confirmed", "corrected"]


def test_nobody_overwrites_a_version_that_they_have_not_seen(hospital):
    route, colleague = from_cart(hospital, "Sinus rhythm"), add_colleague(hospital)
    write(hospital, route, confirm=False, statements=["Mine"])
    for base in (0, 2):
        assert "version 1" in refusal(write(hospital, route, base, colleague), 409)
    versions = write(hospital, route, 1, colleague).json()["versions"]
    assert [(v["version"], v["author"], v["is_confirmed"], v["statements"]) for v in versions] == [
        (2, colleague, True, [STATEMENT]),
        (1, "physician", False, ["Mine"]),
    ]
    events = AuditEvent.objects.filter(action__endswith="_reading").order_by("pk")
    assert list(events.values_list("action", "user__username", "detail")) == [
        ("draft_reading", "physician", {"version": 1}),
        ("confirm_reading", colleague, {"version": 2}),
    ]


def test_a_reading_is_not_saved_to_a_chart_that_the_physician_has_not_seen(hospital):
    route = from_cart(hospital, "Sinus rhythm", patient="A")
    seen = row(route).patient_id
    hospital.post(route + "move/", "admin", patient="B")
    assert "another chart" in refusal(write(hospital, route, patient_id=seen), 409)
    assert write(hospital, route, patient_id=row(route).patient_id).json()["version"] == 1


def test_bad_readings_are_refused_whole(hospital):
    route = from_cart(hospital, "Sinus rhythm")
    for fields, words in [
        ({"statements": [" "]}, "at least one statement"),
        ({"statements": ["x" * 501]}, "500 characters"),
        ({"note": "x" * 1001}, "1,000 characters"),
        ({"measurements": [QTC | {"unit": ""}]}, "Give QTc in ms"),
        ({"measurements": [QTC | {"value": 0.48}]}, "Give QTc in ms"),
        ({"measurements": [QTC | {"name": "ST", "value": "inf"}]}, "number"),
        ({"measurements": [QTC | {"comparitor": "<"}]}, "Unknown field"),
        ({"confirmed": True}, "Unknown field"),
    ]:
        assert words in refusal(write(hospital, route, **fields), 400)
    assert "once it is stored" in refusal(write(hospital, hospital.accepted()), 409)
    assert not Reading.objects.exists()


def test_a_merge_never_hides_the_copy_that_was_read(hospital):
    files = file()
    hospital.stored(files, patient="A")
    read = hospital.stored(files, patient="B")
    write(hospital, read)
    chart = merge(hospital, "B", "A").json()["id"]
    (only,) = hospital.get(f"patients/{chart}/readings/").json()["results"]
    assert (only["statement"], only["is_confirmed"], listed(hospital)) == (STATEMENT, True, [])


@pytest.mark.django_db(transaction=True)
@pytest.mark.usefixtures("without_lossless_fallback")
def test_readings_outlive_everything_but_erasure(hospital, settings, tmp_path):
    store_marker.claim_store()
    writing.write_everything()
    route, critical = hospital.stored(), from_cart(hospital, ">>> Acute MI <<<", patient="C")
    write(hospital, route)
    versions = write(hospital, route, 1, confirm=False, note="Second thoughts").json()
    readings = hospital.get(route).json()["readings"]

    def check():
        assert hospital.get(route + "readings/").json() == versions
        assert hospital.get(route).json()["readings"] == readings
        exported = Container(hospital.get(route + "export/").getvalue())
        assert exported.metadata["readings"] == readings
        assert listed(hospital) == [critical]
        assert row(critical).is_critical

    hospital.post(route + "move/", "admin", patient="B")
    merge(hospital, "B", "C")
    Recording.objects.filter(pk=row(route).pk).update(needs_supplement=True)
    rereading.run_due(0)
    assert not rereading.due().exists()
    check()
    set_policy(hospital, ageing_after_days=0, ageing_codec="spiht", ageing_target="prdn=9")
    age(hospital)
    assert row(route).aged_at
    check()
    lose_database_and_rebuild(hospital)
    check()
    backups.back_up(tmp_path / "backup")
    lose_the_archive(hospital, settings)
    backups.restore(tmp_path / "backup")
    check()

    hospital.post(route + "delete/", "admin")
    assert refusal(write(hospital, route, 2), 404)
    days_pass(hospital, 31)
    assert not Reading.objects.exists()
    lose_database_and_rebuild(hospital)
    assert not Reading.objects.exists()


def test_a_pdf_is_named_by_patient_and_time_unless_deidentified(hospital):
    files = file({"name": 'Berg^Anna/../"x'}, datetime(2024, 5, 6, 9, 15))
    route = hospital.stored(files, patient="MRN 7")
    for query, name in [
        ({"start": 1}, "Berg_Anna_x_MRN_7_2024-05-06_091501"),
        ({"deidentify": True}, "deidentified"),
    ]:
        response = hospital.get(route + "segment/", format="pdf", **query)
        assert response["Content-Disposition"] == f'attachment; filename="{name}.pdf"'
