"""What surrounds the samples survives every codec, selection and export, or is de-identified."""

import io
import json
from dataclasses import replace
from datetime import datetime

import pytest
from fhir.resources.R4B.observation import Observation

import ecgarchive
from ecgarchive import Recording
from ecgarchive.cli.output import reports
from ecgarchive.codecs import codec_names
from ecgarchive.container import Container, export_container, verify
from ecgarchive.container.export import export_samples
from ecgarchive.errors import RecordingError, VerificationError
from ecgarchive.formats import interpretation as said
from ecgarchive.formats import open_recording
from ecgarchive.formats.deidentify import deidentify
from ecgarchive.formats.views import WithPatient
from ecgarchive.limb_leads import excerpt
from ecgarchive.source import load
from tests.formats.whole_record import CART, DOCTOR, WARNING, beats_of, marks_of, whole_record

SMALL = whole_record(["I", "II", "V1"], 2500)
SECRETS = (
    "Synthetic",
    "ACC-77",
    "VISIT-9",
    "HOSP-A",
    "2.25.100",
    "Ward 3",
    "20240506",
    "2024-",
    "differs",
)


def test_the_latest_person_leads_and_the_old_keys_are_theirs():
    earlier = said.reading(said.PERSON, at=datetime(2024, 5, 6, 9), statements=["Earlier"])
    metadata = said.metadata("x", patient={}, readings=[CART, DOCTOR, earlier])
    assert metadata["readings"] == [DOCTOR, earlier, CART]
    assert metadata["statements"] == DOCTOR["statements"]
    assert metadata["measurements"] == DOCTOR["measurements"]


def test_a_caller_who_changes_the_old_keys_is_obeyed():
    leading, other = said.readings_in({**SMALL.metadata, "statements": ["Changed"]})
    assert (leading["statements"], leading["author"], other) == (
        ["Changed"],
        DOCTOR["author"],
        CART,
    )
    assert said.readings_in({"statements": ["Old"]}) == [said.reading(statements=["Old"])]


def test_an_interval_is_never_0():
    assert said.measurement("qtc_interval", 0) is None
    assert said.measurement("qrs_axis", 0)["value"] == 0


@pytest.mark.parametrize("codec", codec_names())
def test_every_codec_keeps_it_exactly(codec):
    stored = Container(ecgarchive.compress(SMALL, codec))
    verify(stored, SMALL)
    export_container(stored, exported := io.BytesIO())
    read = ecgarchive.decompress(exported.getvalue())
    assert (beats_of(read), marks_of(read)) == (beats_of(SMALL), marks_of(SMALL))
    assert (read.metadata, read.annotations) == (SMALL.metadata, SMALL.annotations)


@pytest.mark.parametrize("change", ["none", "sample", "fiducials", "status"])
def test_verification_notices_a_difference(change):
    beats = SMALL.median_beats
    first, *rest = beats.channels
    other = {
        "none": {"median_beats": None},
        "sample": {
            "median_beats": replace(beats, channels=[first.with_samples(first.samples + 1), *rest])
        },
        "fiducials": {"median_beats": replace(beats, annotations=())},
        "status": {"channels": [replace(each, status=()) for each in SMALL.channels]},
    }[change]
    with pytest.raises(VerificationError):
        verify(Container(ecgarchive.compress(SMALL)), replace(SMALL, **other))


def test_it_follows_the_chosen_leads():
    blob = ecgarchive.compress(SMALL)
    for part in (SMALL.select(["V1", "I"]), ecgarchive.decompress(blob, 1, 1, ["V1", "I"])):
        assert marks_of(part) == [marks_of(SMALL)[2], marks_of(SMALL)[0]]
        assert beats_of(part)[0] == [beats_of(SMALL)[0][2], beats_of(SMALL)[0][0]]
    third = load(excerpt(SMALL, leads=["III"]))
    one, two, _ = (beat.physical() for beat in SMALL.median_beats.channels)
    assert third.median_beats.channels[0].physical() == pytest.approx(two - one)
    assert third.channels[0].status == ("lead off", "invalid")


def test_wrong_arguments_are_refused():
    with pytest.raises(RecordingError, match="status"):
        replace(SMALL.channels[0], status="lead off")
    with pytest.raises(RecordingError, match="median beats"):
        Recording(SMALL.channels, median_beats=SMALL)


@pytest.mark.parametrize("name", ["out.dcm", "out.json", "out.ecgz"])
def test_an_export_gives_it_back(tmp_path, name):
    read = ecgarchive.read(*ecgarchive.write(SMALL, tmp_path / name))
    assert (beats_of(read), marks_of(read)) == (beats_of(SMALL), marks_of(SMALL))
    assert read.annotations == SMALL.annotations
    for key in ("readings", "statements", "measurements", "acquisition", "comments", "patient"):
        assert read.metadata[key] == SMALL.metadata[key], key
    assert read.metadata["identifiers"].items() >= SMALL.metadata["identifiers"].items()
    assert read.metadata["identity_warning"] == WARNING


def test_fhir_says_it_in_its_own_elements(tmp_path):
    (path,) = ecgarchive.write(SMALL, tmp_path / "out.json")
    found = Observation.model_validate_json(path.read_bytes())
    assert (found.status, found.performer[0].display) == ("final", "Reader, Synthetic")
    assert [each.text for each in found.interpretation] == DOCTOR["statements"]
    assert (found.identifier[0].value, found.encounter.identifier.value) == ("ACC-77", "VISIT-9")
    rate, qtc, _ = found.component[3:]
    assert (rate.valueQuantity.comparator, qtc.code.coding[1].code) == ("<", "76635-2")
    notes = [note.text for note in found.note]
    assert notes[0] == f"IDENTITY WARNING: {WARNING}"
    assert "Marked by the recorder: I (lead off, invalid)" in notes
    assert any("Cart's reading" in note and "QTc 410 ms" in note for note in notes)


def test_another_number_loses_the_issuer():
    def issuer(number):
        return WithPatient(SMALL, {"number": number}).metadata["identifiers"].get("issuer")

    assert (issuer("T-100"), issuer("T-200")) == ("HOSP-A", None)


def test_deidentification_keeps_only_what_is_harmless(tmp_path):
    beats = SMALL.median_beats
    named = replace(
        beats,
        channels=[replace(beats.channels[0], label="Synthetic"), *beats.channels[1:]],
        annotations=[*beats.annotations, said.fiducial("Synthetic", 0.1)],
        start_time=SMALL.start_time,
        metadata={"comments": ["Synthetic"]},
    )
    stored = Container(ecgarchive.compress(replace(SMALL, median_beats=named)))
    plain = deidentify(stored)
    export_samples(stored, sink := io.BytesIO(), plain.channels, plain)
    read = ecgarchive.decompress(sink.getvalue())
    assert [(r["by"], r["status"], r["measurements"]) for r in read.metadata["readings"]] == [
        (r["by"], r["status"], r["measurements"]) for r in (DOCTOR, CART)
    ]
    assert "age_years" not in read.metadata["acquisition"]
    assert (marks_of(read), read.annotations) == (marks_of(SMALL), SMALL.annotations)
    assert read.median_beats.annotations == beats.annotations
    texts = [json.dumps(read.metadata), repr(read.median_beats)]
    texts.append(ecgarchive.write(plain, tmp_path / "a.dcm")[0].read_bytes().decode("latin-1"))
    assert not [secret for secret in SECRETS for text in texts if secret in text]


def test_info_shows_it(tmp_path):
    with open_recording(ecgarchive.write(SMALL, tmp_path / "out.dcm")) as opened:
        facts = reports.description(opened)
    lines = list(reports.description_lines(json.loads(json.dumps(facts))))
    assert lines[0] == f"IDENTITY WARNING: {WARNING}"
    for words in (
        "Reading: Confirmed by Reader, Synthetic, 2024-05-06 11:30\n  Prolonged QT",
        "Rate <30 /min; QTc 540 ms (Bazett)",
        "Other reading: Cart's reading (Analyser 2), 2024-05-06 08:30, unconfirmed",
        "lead off, invalid",
        "derived, skew 0.5 ms",
        "Pace marks: 2",
        "Median beats: I II V1; 1 s\n  QRS onset 300 ms",
        "Issuer HOSP-A; Accession ACC-77; Visit VISIT-9",
        "Filters 0.5–40 Hz, notch 50 Hz; Location Ward 3; Lead system EASI; Paced",
        "age 64",
    ):
        assert words in "\n".join(lines)
