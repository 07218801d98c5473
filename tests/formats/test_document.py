import io
import zipfile
from datetime import datetime, timedelta, timezone

import pydicom
import pytest
from pydicom.uid import (
    DeflatedExplicitVRLittleEndian,
    EncapsulatedPDFStorage,
    ExplicitVRLittleEndian,
)

import ecgarchive
from ecgarchive.container import Container, make_plan, verify
from ecgarchive.errors import FormatError, SelectionError
from ecgarchive.formats import kept_files, open_recording, original_files, pack, verify_originals
from ecgarchive.formats.document import pdf_in
from ecgarchive.formats.grouping import group_files
from ecgarchive.formats.views import WithPatient
from ecgarchive.summary import summarise
from ecgarchive.synthetic import synthetic_ecg
from tests.formats import dicom_files

PDF = b"%PDF-1.4\n1 0 obj\n<<>>\nendobj\n%%EOF"


def zipped(**members):
    sink = io.BytesIO()
    with zipfile.ZipFile(sink, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return sink.getvalue()


WORKBOOK = zipped(**{"[Content_Types].xml": "<Types/>", "xl/workbook.xml": "<workbook/>"})


def put(folder, name, content):
    (folder / name).write_bytes(content)
    return folder / name


def encapsulated(path, number="P-1"):
    dataset = pydicom.Dataset()
    dataset.file_meta = pydicom.dataset.FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    dataset.SOPClassUID, dataset.SOPInstanceUID = EncapsulatedPDFStorage, "2.25.7"
    dataset.PatientID, dataset.IssuerOfPatientID, dataset.PatientName = number, "HOSP-A", "Test^Ann"
    dataset.ContentDate, dataset.ContentTime = "20210302", "093000"
    dataset.TimezoneOffsetFromUTC = "+0100"
    dataset.EncapsulatedDocument, dataset.EncapsulatedDocumentLength = PDF + b"\n\0", len(PDF) + 1
    dataset.save_as(path, enforce_file_format=True)
    return path


def stored(paths, codec, **hints):
    """By the archive's steps."""
    sink = io.BytesIO()
    with open_recording(paths, strict=True, **hints) as opened:
        summarise(opened.source)
        pack(opened, sink, make_plan(opened.source, codec), keep_report=True)
        container = Container(sink.getvalue())
        verify(container, opened.source)
        verify_originals(container, opened)
    return container


@pytest.mark.parametrize("codec", ["lossless", "beat"])
def test_any_files_come_back_as_a_document(tmp_path, codec):
    contents = {"a.pdf": PDF, "b.xlsx": WORKBOOK, "c.zip": b"PK\3\4 cut short", "d": b""}
    container = stored(
        [put(tmp_path, *each) for each in contents.items()], codec, format="document"
    )
    assert (container.codec, container.channels) == ("lossless", ())
    assert {file.name: b"".join(file.read()) for file in original_files(container)} == contents
    assert container.quality().to_json()["identical"]


def test_an_encapsulated_pdf_is_recognised_with_its_patient(tmp_path):
    path = encapsulated(tmp_path / "report.dcm")
    container = stored([path], "spiht")
    assert container.metadata["format"] == "document"
    assert container.metadata["patient"] == {"number": "P-1", "name": "Test^Ann"}
    assert container.metadata["identifiers"] == {"issuer": "HOSP-A", "sop_uid": "2.25.7"}
    assert container.start_time == datetime(2021, 3, 2, 9, 30, tzinfo=timezone(timedelta(hours=1)))
    assert pdf_in(b"".join(original_files(container)[0].read())) == PDF + b"\n"
    assert (pdf_in(PDF), pdf_in(b"<html>%PDF-")) == (PDF, None)
    with pytest.raises(SelectionError, match="document"):
        ecgarchive.read(path)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(FormatError, match="cut short"):
        open_recording([path])


def test_an_encapsulated_pdf_names_its_patient_as_a_waveform_does(tmp_path):
    """Otherwise a cart's report would be filed in another chart than its ECG."""
    report, waveform = pydicom.dcmread(encapsulated(tmp_path / "report.dcm")), dicom_files.ecg()
    for dataset in (report, waveform):
        dataset.SpecificCharacterSet, dataset.PatientID = "ISO_IR 192", "P-1"
        dataset.PatientName, dataset.IssuerOfPatientID = "Test^Taro=試験^太郎", ""
        dataset.IssuerOfPatientIDQualifiersSequence = [dicom_files.item(UniversalEntityID="2.25.9")]
        with open_recording([dicom_files.save(dataset, tmp_path / "a.dcm")]) as opened:
            metadata = opened.source.metadata
        assert metadata["patient"] == {"number": "P-1", "name": "Test^Taro=試験^太郎"}
        assert metadata["identifiers"]["issuer"] == "2.25.9"


def test_a_deflated_encapsulated_pdf_is_held_to_the_limit_on_expansion(tmp_path, monkeypatch):
    report = pydicom.dcmread(encapsulated(tmp_path / "report.dcm"))
    report.EncapsulatedDocument = PDF + bytes(2**20 + len(PDF) % 2)
    path = dicom_files.save(report, tmp_path / "report.dcm", DeflatedExplicitVRLittleEndian)
    assert stored([path], "lossless").metadata["patient"]["number"] == "P-1"
    monkeypatch.setattr("ecgarchive.formats.limits.ZIP_EXPANSION_FREE_BYTES", 1000)
    with pytest.raises(FormatError, match="inflates to over the limit"):
        open_recording([path])


@pytest.mark.parametrize("name", ["r.csv", "r.edf", "r.hea", "r.dcm"])
def test_a_report_beside_a_recording_survives_a_lossy_codec(tmp_path, name):
    files = [*ecgarchive.write(synthetic_ecg(20), tmp_path / name), put(tmp_path, "r.pdf", PDF)]
    container = stored(files, "spiht")
    assert not container.lossless
    assert {file.name: b"".join(file.read()) for file in kept_files(container)}["r.pdf"] == PDF
    assert [set(group) for group in group_files(files, files)] == [set(files)]


def test_an_encapsulated_pdf_goes_only_with_its_own_patient(tmp_path):
    files = ecgarchive.write(WithPatient(synthetic_ecg(4), {"number": "P-1"}), tmp_path / "r.dcm")
    assert len(original_files(stored([*files, encapsulated(tmp_path / "a.dcm")], "lossless"))) == 2
    with pytest.raises(FormatError, match="same patient"):
        stored([*files, encapsulated(tmp_path / "a.dcm", "P-2")], "lossless")


@pytest.mark.parametrize("format", [None, "edf"])
@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"", "is empty"),
        (WORKBOOK, "Excel"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(600), "Excel"),
        (b"@ MFR Standard 12 leads ECG" + bytes(50), "MFER"),
        (b"ALIVE\0\0\0\4\0\0\0info", "AliveCor"),
        (PDF, "a PDF"),
        (b"\x89PNG\r\n\x1a\n" + bytes(50), "PNG"),
        (b"\xff\xd8\xff\xe0\0\x10JFIF", "JPEG"),
        (b"\x1f\x8b\x08" + bytes(50), "gzip"),
    ],
)
def test_a_refusal_names_the_file_and_its_advice_works(tmp_path, content, name, format):
    path = put(tmp_path, "upload", content)
    with pytest.raises(FormatError, match=name) as refusal:
        open_recording([path], format=format)
    assert ("format=document" in str(refusal.value)) == bool(content)
    if content:
        assert original_files(stored([path], "lossless", format="document"))[0].size == len(content)
