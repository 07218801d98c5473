"""What a DICOM file says around its samples, and the forms in which such files come."""

import subprocess
import zlib
from dataclasses import replace
from datetime import datetime

import numpy as np
import pydicom
import pydicom.examples
import pytest
from pydicom import uid

import ecgarchive
from ecgarchive.errors import EcgArchiveWarning, FormatError
from ecgarchive.formats import limits, original_files
from ecgarchive.formats.dicom import content_digest
from ecgarchive.formats.views import WithPatient
from ecgarchive.limb_leads import excerpt
from ecgarchive.synthetic import synthetic_ecg
from tests.conftest import require_tool
from tests.formats.carts import TWELVE
from tests.formats.dicom_files import (
    code,
    ecg,
    group,
    item,
    median_group,
    ordered_ecg,
    point,
    samples_of,
    save,
    validator_errors,
)
from tests.formats.text_cases import blob_of
from tests.formats.whole_record import START, WARNING, beats_of, whole_record


@pytest.fixture
def read(tmp_path):
    return lambda dataset, syntax=None: ecgarchive.read(save(dataset, tmp_path / "in", syntax))


@pytest.fixture
def export(tmp_path):
    def export(source):
        (path,) = ecgarchive.write(source, tmp_path / "out.dcm")
        assert validator_errors(path) == []
        return pydicom.dcmread(path)

    return export


def labels(recording):
    return [channel.label for channel in recording.channels]


def figure(value, meaning, number, **more):
    return item(
        ReferencedWaveformChannels=[1, 0],
        ConceptNameCodeSequence=code(value, meaning, **more),
        MeasurementUnitsCodeSequence=code("ms", "ms", "UCUM"),
        NumericValue=number,
    )


@pytest.mark.parametrize("place", ["item", "value"])
def test_a_modifier_stays_with_its_finding(read, place):
    finding = item(
        ReferencedWaveformChannels=[1, 0],
        ConceptNameCodeSequence=code("121071", "Finding", "DCM"),
        ConceptCodeSequence=code("22298006", "Myocardial infarction", "SCT"),
    )
    owner = finding if place == "item" else finding.ConceptCodeSequence[0]
    owner.ModifierCodeSequence = code("2667000", "Absent", "SCT")
    found = read(ecg(annotations=[finding])).metadata
    assert found["statements"] == ["Finding Myocardial infarction (Absent)"]


@pytest.mark.parametrize(
    ("value", "modifier", "expected"),
    [
        ("2:15880", None, {"formula": "Bazett"}),
        ("2:15892", None, {"formula": "Fridericia"}),
        ("2:15876", ("122731", "Hodges QT Correction Algorithm"), {"formula": "Hodges"}),
        ("2:15876", ("276140008", "Greater-than"), {"comparator": ">"}),
        ("2:15876", ("56851009", "Maximum"), {"name": "QTc (Maximum)"}),
    ],
)
def test_a_qtc_has_its_formula_and_qualifiers(read, value, modifier, expected):
    more = {"ModifierCodeSequence": code(*modifier)} if modifier else {}
    found = read(ecg(annotations=[figure(value, "QTc", 537, **more)])).metadata["measurements"]
    assert found == [{"name": "qtc_interval", "value": 537, "unit": "ms"} | expected]


def test_a_reading_that_calls_itself_unconfirmed_is_so(read):
    lines = ["Acute MI", "Unconfirmed report"]
    found = read(ecg(annotations=[item(UnformattedTextValue=line) for line in lines]))
    assert found.metadata["readings"][0]["status"] == "unconfirmed"


def test_channel_status_is_read_and_written_back(read, export):
    rhythm = group(["I", "II", "V1", "V2"])
    stated = ["OK", "TEST DATA", ["DISCONNECTED", "INVALID"], "UNCALIBRATED"]
    for channel, status in zip(rhythm.ChannelDefinitionSequence, stated, strict=True):
        channel.ChannelStatus = status
    found = read(ecg(rhythm))
    expected = [(), ("test data",), ("lead off", "invalid"), ("uncalibrated",)]
    assert [channel.status for channel in found.channels] == expected
    written = export(found).WaveformSequence[0].ChannelDefinitionSequence
    assert [channel.get("ChannelStatus") for channel in written] == [None, *stated[1:]]


def test_skew_delays_a_channel(read, tmp_path):
    rhythm = group(["I", "V1", "V4", "V5"])
    _, first, second, third = rhythm.ChannelDefinitionSequence
    first.ChannelTimeSkew, second.ChannelOffset, third.ChannelTimeSkew = 0.1, 0.5, 0.0005
    found = read(ecg(rhythm))
    assert [c.gaps for c in found.channels] == [(), ((0, 50),), ((0, 250),), ()]
    assert [c.skew_s for c in found.channels] == [0, 0, 0, 0.0005]
    np.testing.assert_array_equal(found.channels[2].samples[250:], samples_of("V4", 2000))
    with blob_of(tmp_path / "in") as stored:
        assert b"".join(original_files(stored)[0].read()) == (tmp_path / "in").read_bytes()
        assert stored.sizes()["attachment"] < 1000


def test_a_channel_that_begins_early_moves_the_start(read):
    rhythm = group()
    rhythm.ChannelDefinitionSequence[1].ChannelTimeSkew = -0.1
    found = read(ecg(rhythm))
    assert [channel.gaps for channel in found.channels] == [((0, 50),), ()]
    assert found.start_time == datetime(2024, 5, 6, 8, 29, 59, 900_000)


def test_derived_leads_are_kept_and_marked(read):
    found = read(ecg(group(["I", "II", "V2"]), group(["V1", "V3"], origin="DERIVED")))
    assert [c.label for c in found.channels if c.derived] == labels(found)[3:] == ["V1", "V3"]
    with pytest.warns(EcgArchiveWarning, match="processed copies of II"):
        found = read(ecg(group(), group(["II", "V3"], origin="DERIVED")))
    assert labels(found) == ["I", "II", "V3"]
    np.testing.assert_array_equal(found.channels[2].samples, samples_of("V3", 2000))


@pytest.mark.parametrize(("n_rhythm", "n_beat", "step"), [(1000, 400, 1), (2000, 600, -1)])
@pytest.mark.parametrize("origin", ["DERIVED", "ORIGINAL"])
def test_an_unlabelled_median_beat_is_no_lead(read, n_rhythm, n_beat, step, origin):
    groups = [group(n_samples=n, label="", origin=origin) for n in (n_rhythm, n_beat)]
    found = read(ecg(*groups[::step]))
    assert (found.lengths, found.median_beats.lengths) == ((n_rhythm,) * 2, (n_beat,) * 2)


def test_a_malformed_median_beat_does_not_cost_the_rhythm(read):
    beat = median_group()
    beat.NumberOfWaveformSamples = 999
    with pytest.warns(EcgArchiveWarning, match="group 2 is malformed"):
        assert labels(read(ecg(group(), beat))) == ["I", "II"]


@pytest.mark.parametrize(
    ("positions", "numbers", "on_beats", "on_rhythm"),
    [
        ([217], [1], [0.432], []),
        ([231, 244, 744], [2, 100, 101], [0.46], [0.486, 1.486]),
        ([151, 401, 901], [2, 100, 101], [0.3], [0.8, 1.8]),
        ([151, 651, 1151], [1, 2, 3], [], [0.3, 1.3, 2.3]),
        ([901], [1], [], [1.8]),
    ],
)
def test_a_lone_set_of_fiducials_is_the_median_beats(read, positions, numbers, on_beats, on_rhythm):
    pairs = zip(positions, numbers, strict=True)
    marks = [point("QRS onset", at, AnnotationGroupNumber=number) for at, number in pairs]
    found = read(ecg(group(), median_group(n_samples=600), annotations=marks))
    assert [mark.onset_s for mark in found.median_beats.annotations] == on_beats
    assert [mark.onset_s for mark in found.annotations] == on_rhythm


@pytest.mark.parametrize(
    ("name", "on_beats", "first_on_rhythm"),
    [
        ("ecgtoolkit_Example.dcm", 0.432, []),
        ("cardio_sample.dcm", 0.454, []),
        (None, 0.459, [0.485]),
    ],
)
def test_real_files_have_their_fiducials_on_their_median_beats(
    data, export, name, on_beats, first_on_rhythm
):
    path = data / "dicom" / name if name else pydicom.examples.get_path("waveform")
    found = ecgarchive.read(path)
    onsets = [
        [mark.onset_s for mark in each.annotations if mark.text.casefold() == "qrs onset"]
        for each in (found.median_beats, found)
    ]
    assert (onsets[0], onsets[1][:1]) == ([on_beats], first_on_rhythm)
    np.testing.assert_array_equal(
        export(found).waveform_array(1), pydicom.dcmread(path).waveform_array(1)
    )


def test_a_pace_spike_is_a_pace_mark(read):
    (mark,) = read(
        ecg(annotations=[point("ventricular Antibradycardia pace spike", 181)])
    ).annotations
    assert (mark.code, mark.onset_s) == ("^", 0.36)


@pytest.mark.parametrize(("wrong", "value"), [("CodeValue", "2:3"), ("CodeMeaning", "Lead V1")])
def test_a_code_that_disagrees_with_its_meaning_makes_no_second_v1(read, wrong, value):
    rhythm = group(TWELVE)
    setattr(rhythm.ChannelDefinitionSequence[2].ChannelSourceSequence[0], wrong, value)
    with pytest.warns(EcgArchiveWarning, match="disagree; it was read as III"):
        found = read(ecg(rhythm))
    assert labels(found) == TWELVE
    np.testing.assert_array_equal(found.channels[2].samples, samples_of("III", 2000))


def test_the_content_time_stands_in_for_the_acquisition_time(read):
    dataset = ecg(AcquisitionDateTime="", StudyDate="20210302", StudyTime="090000")
    with pytest.warns(EcgArchiveWarning, match="study's time"):
        assert read(dataset).start_time == datetime(2021, 3, 2, 9)
    dataset.ContentDate, dataset.ContentTime = "20210302", "093000"
    assert read(dataset).start_time == datetime(2021, 3, 2, 9, 30)


@pytest.mark.parametrize("implicit", [True, False])
def test_a_file_without_a_header_is_recognised(tmp_path, implicit):
    dataset = pydicom.Dataset(ecg())
    dataset.save_as(tmp_path / "bare", implicit_vr=implicit, little_endian=True)
    assert (tmp_path / "bare").read_bytes().startswith(b"\x08\0")
    found = ecgarchive.read(tmp_path / "bare")
    assert (labels(found), found.metadata["patient"]["number"]) == (["I", "II"], "T-100")
    np.testing.assert_array_equal(found.channels[1].samples, samples_of("II", 2000))


def test_a_lossy_mark_needs_no_private_element(read, export):
    rhythm = group(origin="DERIVED", ChannelDerivationDescription="Lossy: spiht prdn=5")
    found = read(ecg(rhythm))
    assert {(c.lossy, c.derived) for c in found.channels} == {("spiht prdn=5", False)}
    assert export(found).WaveformSequence[0].WaveformOriginality == "DERIVED"


@pytest.mark.parametrize("characters", ["ISO_IR 192", ["", "ISO 2022 IR 87"]])
def test_name_groups_are_written_back(read, export, characters):
    name = "Yamada^Tarou=山田^太郎=やまだ^たろう"
    found = read(ecg(PatientName=name, SpecificCharacterSet=characters))
    written = export(found).PatientName
    assert (written.family_name, written.given_name, str(written)) == ("Yamada", "Tarou", name)


def test_an_export_joins_its_study_and_order(read, export):
    found = read(ordered_ecg())
    assert found.metadata["identifiers"]["sop_uid"] == "2.25.1003"
    band = {"high_pass_hz": 0.5, "low_pass_hz": 40, "notch_hz": 50}
    assert found.metadata["acquisition"] == band | {"location": "Ward 3", "age_years": 64}
    given, written = ordered_ecg(), export(excerpt(found, 1))
    for keyword in given.dir(
        "Study", "Series", "Accession", "Issuer", "Admission", "Referring", "Patient"
    ):
        assert written[keyword].value == given[keyword].value, keyword
    rhythm, beats = written.WaveformSequence
    first = rhythm.ChannelDefinitionSequence[0]
    assert (first.FilterLowFrequency, first.FilterHighFrequency, first.NotchFilterFrequency) == (
        0.5,
        40,
        50,
    )
    assert beats.WaveformData == given.WaveformSequence[1].WaveformData
    assert written.WaveformAnnotationSequence[-1].ReferencedWaveformChannels == [2, 0]


@pytest.mark.parametrize("kind", ["dicom", "numbered", "nameless"])
def test_only_the_same_request_gives_the_same_instance(read, export, kind):
    whole = replace(synthetic_ecg(4), start_time=START)
    if kind == "numbered":
        whole = replace(whole, metadata={"patient": {"number": "7"}})
    whole = read(ordered_ecg()) if kind == "dicom" else whole
    lead = whole.channels[0]
    altered = replace(whole, channels=[lead.with_samples(lead.samples ^ 1), *whole.channels[1:]])
    parts = [export(each) for each in (whole, whole, excerpt(whole, 1), excerpt(whole, leads=[1]))]
    others = [export(each) for each in (altered, WithPatient(whole, {"number": "8"}))]
    assert (
        parts[0].SOPInstanceUID
        == parts[1].SOPInstanceUID
        == parts[0].file_meta.MediaStorageSOPInstanceUID
    )
    assert len({each.SOPInstanceUID for each in parts + others}) == 5
    assert len({(each.StudyInstanceUID, each.StudyTime) for each in parts}) == 1
    assert (others[1].StudyInstanceUID == parts[0].StudyInstanceUID) == (kind == "dicom")


def test_a_program_that_knows_no_private_element_sees_one_set_of_figures(export):
    written = export(whole_record())
    assert written.SOPClassUID.name.startswith("12-lead")
    items = written.WaveformAnnotationSequence
    assert [each.NumericValue for each in items if "NumericValue" in each] == [540, 551]
    texts = [each.get("UnformattedTextValue") for each in items]
    assert texts[0] == written.PatientComments.splitlines()[0] == f"IDENTITY WARNING: {WARNING}"
    assert {"Rate <30 /min", "Other reading: QTc 410 ms (Hodges)", "Pacemaker spike"} <= set(texts)


@pytest.mark.parametrize("rate", [128, 360])
def test_a_holter_with_beat_labels_is_valid(export, rate):
    written = export(replace(synthetic_ecg(4, rate), start_time=START))
    assert len(written.WaveformAnnotationSequence) > 2


def test_an_accession_is_never_cut_short(export):
    long = replace(whole_record(), metadata={"identifiers": {"accession": "1" * 17}})
    with pytest.warns(EcgArchiveWarning, match="accession number was left out"):
        assert export(long).AccessionNumber == ""


@pytest.mark.parametrize(
    "options", ["+ti", "+ti -e", "+tb", "+td", "+te -e +g", "+te +p 64 8", "-F +ti"]
)
def test_another_transfer_syntax_reads_the_same_and_has_the_same_digest(tmp_path, options):
    given, converted = save(ordered_ecg(), tmp_path / "a"), tmp_path / "b"
    require_tool("dcmconv", "dcmtk")
    subprocess.run(["dcmconv", *options.split(), given, converted], check=True)
    assert given.read_bytes() != converted.read_bytes()
    assert content_digest(given) == content_digest(converted)
    one, other = ecgarchive.read(given), ecgarchive.read(converted)
    assert (one.metadata, beats_of(one)) == (other.metadata, beats_of(other))
    np.testing.assert_array_equal(one.channels[1].samples, other.channels[1].samples)
    with blob_of(converted) as stored:
        assert b"".join(original_files(stored)[0].read()) == converted.read_bytes()


def test_any_other_content_has_another_digest(tmp_path):
    datasets = [ordered_ecg() for _ in range(4)]
    datasets[1].PatientID = "T-101"
    datasets[2].private_block(0x0011, "MAKER")[1].value[0].Rows = 514
    rhythm = datasets[3].WaveformSequence[0]
    rhythm.WaveformData = rhythm.WaveformData[:-1] + b"\x7f"
    assert len({content_digest(save(each, tmp_path / "a")) for each in datasets}) == 4


def test_a_file_cut_anywhere_in_its_waveforms_is_refused(tmp_path):
    whole = save(ordered_ecg(), tmp_path / "a").read_bytes()
    for n_bytes in range(whole.index(b"\0T\0\x01SQ") + 1, len(whole), 97):
        (tmp_path / "a").write_bytes(whole[:n_bytes])
        with pytest.raises(FormatError, match="cut short"):
            ecgarchive.read(tmp_path / "a")


def test_a_file_that_inflates_too_far_is_refused(tmp_path, monkeypatch):
    whole = save(ecg(), tmp_path / "a", uid.DeflatedExplicitVRLittleEndian).read_bytes()
    meta = whole[: 144 + int.from_bytes(whole[140:144], "little")]
    (tmp_path / "a").write_bytes(meta + zlib.compress(bytes(2**23), 9, -15))
    monkeypatch.setattr(limits, "ZIP_EXPANSION_FREE_BYTES", 2**20)
    with pytest.raises(FormatError, match="inflates to over the limit"):
        ecgarchive.read(tmp_path / "a")


@pytest.mark.parametrize(
    "limit",
    ["MAX_DICOM_MARKS", "MAX_DICOM_STATEMENTS", "MAX_DICOM_ITEM_ELEMENTS", "MAX_DICOM_VALUE_BYTES"],
)
def test_each_limit_is_named(read, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 0)
    with pytest.raises(FormatError, match="over the limit of 0"):
        read(ordered_ecg())
