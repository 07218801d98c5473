"""What a file says around its samples reaches every reader, whichever release stored it."""

import io
from dataclasses import replace

import pydicom
import pytest
from django.test import Client

import ecgarchive
from ecgarchive.archive.ingest import compression, rereading
from ecgarchive.archive.models import AuditEvent, Recording, Supplement
from ecgarchive.archive.patients import review
from ecgarchive.container import Container
from ecgarchive.formats import open_recording, original_files
from ecgarchive.formats.rebuilding.median_regions import InMedianBeats
from ecgarchive.source import load
from tests.archive.helpers import age, days_pass, flip, row, set_policy, unzipped
from tests.formats.test_document import PDF
from tests.formats.whole_record import CART, DOCTOR, beats_of, marks_of, whole_record
from tests.hospital import refusal

LOSSY = {"codec": "spiht", "target": "prdn=9"}
pytestmark = pytest.mark.usefixtures("without_lossless_fallback")


def files_of(folder, name="ecg.dcm", labels=("I", "II")):
    paths = ecgarchive.write(whole_record(labels, 2000), folder / name)
    return {path.name: path.read_bytes() for path in paths}


def read_back(folder, name, content):
    (folder / name).write_bytes(content)
    return ecgarchive.read(folder / name)


def page(hospital, address):
    browser = Client()
    browser.force_login(hospital.logins["physician"].user)
    response = browser.get(address)
    assert response.status_code == 200
    return response.content.decode()


@pytest.fixture
def stored_earlier(hospital, monkeypatch):
    """Store files as a release did that read only a cart's statements and mislabelled a lead."""

    def open_as_before(*args, **options):
        opened = open_recording(*args, **options)
        read = load(opened.source)
        channels = [replace(each, status=(), skew_s=0, derived=False) for each in read.channels]
        channels[1] = replace(channels[1], label="V1")
        metadata = {key: read.metadata[key] for key in ("format", "patient")}
        metadata["statements"] = CART["statements"]
        regions = {
            path: [region for region in listed if not isinstance(region, InMedianBeats)]
            for path, listed in opened.regions.items()
        }
        old = replace(read, channels=channels, metadata=metadata, median_beats=None)
        return replace(opened, source=old, regions=regions)

    def store(files, **fields):
        with monkeypatch.context() as patched:
            patched.setattr(compression, "open_recording", open_as_before)
            route = hospital.stored(files, patient="T-100", **fields)
        new = row(route)
        Recording.objects.filter(pk=new.pk).update(
            findings={"statements": CART["statements"]},
            stated_patient={k: v for k, v in new.stated_patient.items() if k != "issuer"},
            reading_status="unknown",
            documents=[],
            sop_uid="",
            instance_digest="",
            needs_supplement=True,
        )
        return route

    return store


def assert_whole(hospital, route, folder):
    expected = ecgarchive.read(folder / "ecg.dcm")
    status = hospital.get(route).json()
    assert status["readings"] == [DOCTOR, CART]
    assert (status["statements"], status["measurements"]) == (
        DOCTOR["statements"],
        DOCTOR["measurements"],
    )
    assert status["identifiers"]["accession"] == "ACC-77"
    assert status["acquisition"] == expected.metadata["acquisition"]
    assert row(route).reading_status == "confirmed"
    segment = hospital.get(route + "segment/", derived=True).json()
    for channels in (status["channels"], segment["channels"]):
        marks = [(c["label"], tuple(c["status"]), c["skew_s"], c["derived"]) for c in channels]
        assert marks[:2] == marks_of(expected)
    assert [lead["label"] for lead in segment["quality"]["leads"]] == ["I", "II"]

    beats = hospital.get(route + "median-beats/").json()
    assert [c["samples"] for c in beats["channels"]] == [
        c.samples.tolist() for c in expected.median_beats.channels
    ]
    assert ("QRS onset", 0.3) in [(m["text"], m["onset_s"]) for m in beats["annotations"]]

    exports = {
        "a.dcm": hospital.get(route + "segment/", format="dicom"),
        "a.json": hospital.get(route + "segment/", format="fhir"),
        "a.ecgz": hospital.get(route + "export/"),
    }
    for name, response in exports.items():
        found = read_back(folder, name, response.getvalue())
        assert found.metadata["readings"] == [DOCTOR, CART], name
        assert marks_of(found) == marks_of(expected), name
        assert name == "a.json" or beats_of(found) == beats_of(expected)
    hidden = ecgarchive.decompress(hospital.get(route + "export/", deidentify=True).getvalue())
    assert marks_of(hidden) == marks_of(expected)
    assert "ACC-77" not in str(hidden.metadata)

    shown = page(hospital, "/" + route)
    in_order = ["by Reader", "(Absent)", "&lt;30 /min", "QTc (Bazett)", "Unconfirmed", "Normal"]
    assert sorted(in_order, key=shown.index) == in_order
    for words in ("0.5 Hz high-pass", "64 years", "Ward 3", "ACC-77", "Median beats"):
        assert words in shown


@pytest.mark.parametrize("asked", [{}, LOSSY])
def test_an_upload_has_it_at_once(hospital, tmp_path, asked):
    route = hospital.stored(files_of(tmp_path), patient="T-100", **asked)
    assert not rereading.due().exists()
    assert_whole(hospital, route, tmp_path)


def test_only_physicians_get_it_and_their_read_is_audited(hospital, tmp_path):
    route = hospital.stored(files_of(tmp_path), patient="T-100")
    for who in ("admin", "uploader"):
        text = hospital.get(route, who).content.decode()
        assert not any(words in text for words in ("Prolonged", "ACC-77", "Ward 3", "Reader"))
    reads = AuditEvent.objects.filter(action="read_findings")
    assert not reads.exists()
    hospital.get(route)
    assert reads.get().user.username == "physician"


@pytest.mark.parametrize("asked", [{}, LOSSY])
def test_an_earlier_recording_gains_it_in_the_background(hospital, stored_earlier, tmp_path, asked):
    files = files_of(tmp_path) | {"ecg.pdf": PDF}
    route = stored_earlier(files, **asked)
    assert hospital.get(route).json()["readings"][0]["statements"] == ["Normal ECG"]
    blobs = {path: path.read_bytes() for path in hospital.objects()}
    days_pass(hospital, 0)
    assert {path: path.read_bytes() for path in hospital.objects()} == blobs
    assert not rereading.due().exists()
    assert_whole(hospital, route, tmp_path)
    assert hospital.get(route + "documents/0/").content == PDF
    if not asked:
        exported = Container(hospital.get(route + "export/").getvalue())
        assert {file.name: b"".join(file.read()) for file in original_files(exported)} == files
        renamed = {"other.dcm": files["ecg.dcm"]}
        assert hospital.upload(renamed, patient="T-100").status_code == 200


def test_a_recording_that_was_misread_says_so(hospital, stored_earlier, tmp_path, monkeypatch):
    def open_too_fast(*args, **options):
        opened = open_recording(*args, **options)
        read = load(opened.source)
        channels = [replace(c, sampling_rate=1000 * c.sampling_rate) for c in read.channels]
        return replace(opened, source=replace(read, channels=channels, annotations=()))

    sound, files = stored_earlier(files_of(tmp_path, "a.edf")), files_of(tmp_path)
    with monkeypatch.context() as patched:
        patched.setattr(compression, "open_recording", open_too_fast)
        misread = hospital.stored(files, patient="T-100")
    Recording.objects.update(needs_supplement=True)
    rereading.run_due(0)
    assert "misread this file" in page(hospital, "/" + misread)
    assert "misread" not in page(hospital, "/" + sound)
    assert "misread" not in str(Container(hospital.get(misread + "export/").getvalue()).metadata)
    assert hospital.post(misread + "delete/", "admin").status_code == 200
    assert row(hospital.stored(files, patient="T-100")).duration_s == row(sound).duration_s


def test_supplements_are_made_again_and_go_with_their_recording(hospital, stored_earlier, tmp_path):
    route = stored_earlier(files_of(tmp_path))
    rereading.run_due(0)
    revision = row(route).revision
    Supplement.objects.all().delete()
    Recording.objects.update(has_supplement=False)  # as after a rebuild
    rereading.run_due(0)
    assert (Supplement.objects.count(), row(route).revision) == (1, revision)
    assert hospital.post(route + "delete/", "admin").status_code == 200
    days_pass(hospital, 400)
    assert not Recording.objects.exists()
    assert not Supplement.objects.exists()


def test_an_earlier_recording_keeps_it_when_aged(hospital, stored_earlier, tmp_path):
    route = stored_earlier(files_of(tmp_path))
    rereading.run_due(0)
    set_policy(hospital, ageing_after_days=0, ageing_codec="spiht", ageing_target="prdn=9")
    age(hospital)
    assert row(route).aged_at, list(row(route).jobs.values_list("error"))
    assert_whole(hospital, route, tmp_path)


def test_an_issuer_that_is_found_is_reviewed(hospital, stored_earlier, tmp_path):
    route = stored_earlier(files_of(tmp_path))
    site = row(route).site
    site.issuers = ["NORTH"]
    site.save()
    rereading.run_due(0)
    review.run_due()
    assert row(route).stated_patient["issuer"] == "HOSP-A"
    assert "issue" in row(route).doubt


def test_a_damaged_blob_holds_up_no_other_and_is_tried_again(hospital, stored_earlier, tmp_path):
    routes = sorted(stored_earlier(files_of(tmp_path, name)) for name in ("a.edf", "b.edf"))
    damaged = hospital.blobs / row(routes[0]).blob.key
    flip(damaged, 0)
    assert rereading.run_due(0) == 1
    assert [row(route).has_supplement for route in routes] == [False, True]
    assert rereading.run_due(1) < 0
    flip(damaged, 0)
    assert rereading.run_due(rereading.run_due(-1)) == 0
    assert row(routes[0]).has_supplement


def test_a_lossy_recording_gives_its_file_with_the_decoded_samples(hospital, tmp_path):
    files = files_of(tmp_path)
    route = hospital.stored(files, patient="T-100", **LOSSY)
    assert "lossy-original/" in refusal(hospital.get(route + "original/"), 409)
    assert 'value="lossy-original"' in page(hospital, "/" + route)
    response = hospital.get(route + "lossy-original/")
    assert response["Content-Disposition"] == 'attachment; filename="ecg-lossy.dcm"'
    assert response["ECG-Decoded-Samples"] == "true"
    sent, given = (pydicom.dcmread(io.BytesIO(b)) for b in (files["ecg.dcm"], response.content))
    assert given.AccessionNumber == "ACC-77"
    assert given.SOPInstanceUID != sent.SOPInstanceUID
    found = read_back(tmp_path, "given.dcm", response.content)
    decoded = hospital.get(route + "segment/").json()["channels"]
    assert [(c.samples.tolist(), c.lossy) for c in found.channels] == [
        (c["samples"], "spiht prdn=9") for c in decoded
    ]
    assert AuditEvent.objects.get(action="read_original").detail == {"lossy": True}
    refusal(hospital.get(route + "lossy-original/", deidentify=True), 400)


def test_a_format_with_no_place_for_the_mark_gives_its_side_files(hospital, tmp_path):
    files = files_of(tmp_path, "ecg.xml")
    alone = hospital.stored(files, patient="T-100", **LOSSY)
    assert "could not be marked" in refusal(hospital.get(alone + "lossy-original/"), 422)
    route = hospital.stored(files | {"ecg.pdf": PDF}, patient="T-100", **LOSSY)
    response = hospital.get(route + "lossy-original/")
    assert unzipped(response.content) == {"ecg.pdf": PDF}
    assert response["ECG-Decoded-Samples"] == "false"
