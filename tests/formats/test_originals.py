import hashlib
import io
import zipfile
from dataclasses import replace

import numpy as np
import pydicom.examples
import pytest
import zstandard

import ecgarchive
from ecgarchive.container import Container, make_plan
from ecgarchive.errors import FormatError, VerificationError
from ecgarchive.formats import kept_files, open_recording, original_files, pack, verify_originals
from ecgarchive.formats.conversion import pack_file
from ecgarchive.formats.rebuilding import originals
from ecgarchive.formats.rebuilding.originals import ATTACHMENT, attachment
from ecgarchive.synthetic import synthetic_ecg


def packed(opened, codec="lossless"):
    sink = io.BytesIO()
    pack(opened, sink, make_plan(opened.source, codec))
    return Container(sink.getvalue())


def remainder_bytes(container):
    return sum(map(len, container.attachment(ATTACHMENT)))


def assert_comes_back(opened, at_most_bytes):
    with packed(opened) as container:
        files = original_files(container)
        assert [file.name for file in files] == [path.name for path in opened.files]
        for file, path in zip(files, opened.files, strict=True):
            content = path.read_bytes()
            assert b"".join(file.read()) == content
            assert (file.size, file.sha256) == (len(content), hashlib.sha256(content).hexdigest())
        assert remainder_bytes(container) <= at_most_bytes


@pytest.fixture
def header(tmp_path):
    ecgarchive.write(synthetic_ecg(60), tmp_path / "r.hea")
    return tmp_path / "r.hea"


@pytest.mark.parametrize(
    ("name", "at_most_bytes"),
    [
        ("wfdb-variants/03700181", 500),
        ("wfdb-variants/041s/041s", 800),
        ("wfdb-variants/a103l", 500),
        ("wfdb-variants/binformats", 1000),
        ("wfdb-variants/flacformats", 3200),
        ("wfdb-variants/test01_00s_skewframe", 500),
        ("twelve-lead/E07500", 600),
        ("mitdb/208", 600),
        ("dicom/ecgtoolkit_Example.dcm", 14_000),
    ],
)
def test_real_files_come_back_from_a_small_remainder(data, name, at_most_bytes):
    assert_comes_back(open_recording([data / name]), at_most_bytes)


def test_dicom_comes_back_without_a_second_copy_of_the_rhythm():
    assert_comes_back(open_recording([pydicom.examples.get_path("waveform")]), 20_000)


@pytest.mark.parametrize("sample_format", [8, 16, 24, 32, 61, 80, 160, 212, 310, 311])
def test_any_bytes_come_back_with_prologue_skew_and_odd_tail(tmp_path, sample_format):
    content = np.random.default_rng(sample_format).integers(0, 256, 9001, dtype=np.uint8)
    if sample_format in (310, 311):  # leave the unused bits clear, as writers do
        words = content[5:].view("<u4")
        words &= 0xFFFEFFFE if sample_format == 310 else 0x3FFFFFFF
    (tmp_path / "r.dat").write_bytes(content.tobytes())
    (tmp_path / "r.hea").write_text(
        f"r 2 250\nr.dat {sample_format}x2:3+5 0\nr.dat {sample_format} 0 0 0 17\n"
    )
    assert_comes_back(open_recording([tmp_path / "r"]), 350)


def test_an_upload_keeps_the_files_that_its_format_does_not_use(header, tmp_path):
    (tmp_path / "empty").touch()
    (tmp_path / "scan.bin").write_bytes(np.random.default_rng(0).bytes(1_500_000))
    (tmp_path / "r.qrs").write_bytes(b"cut short")
    opened = open_recording(sorted(tmp_path.iterdir()), strict=True)
    assert len(opened.files) == 6
    assert "r.qrs" in opened.warnings[0]
    assert_comes_back(opened, 1_501_500)


def test_annotations_written_in_an_unusual_way_come_back(header):
    marks = header.with_suffix(".atr")
    redundant_channel_field = b"\0\xf8"
    marks.write_bytes(marks.read_bytes()[:2] + redundant_channel_field + marks.read_bytes()[2:])
    assert_comes_back(open_recording([header]), 600)


def test_a_lossy_blob_keeps_the_remainder_but_gives_no_originals(header):
    with packed(open_recording([header]), "spiht") as container:
        assert 200 < remainder_bytes(container) < 500
        with pytest.raises(FormatError, match="stored with loss"):
            original_files(container)


def contents(files):
    return {file.name: b"".join(file.read()) for file in files}


def test_a_lossy_blob_gives_back_the_files_that_hold_no_samples(header):
    with packed(open_recording([header]), "spiht") as container:
        paths = header, header.with_suffix(".atr")
        assert contents(kept_files(container)) == {path.name: path.read_bytes() for path in paths}
    assert kept_files(Container(ecgarchive.compress(synthetic_ecg(1), "spiht"))) == []


def test_a_lossy_blob_tells_namesakes_in_zips_apart(header, tmp_path):
    held = {
        "one.zip": {"r.hea": header.read_bytes(), "a/note.txt": b"A", "./b\\note.txt": b"B"},
        "two.zip": {"a/note.txt": b"C"},
    }
    for name, members in held.items():
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            for member, content in members.items():
                archive.writestr(member, content)
            if name == "one.zip":
                archive.write(header.with_suffix(".dat"), "r.dat")
    with open_recording([tmp_path / name for name in held]) as opened:
        container = packed(opened, "spiht")
        verify_originals(container, opened)
    assert contents(kept_files(container)) == {
        "one.zip/r.hea": header.read_bytes(),
        "one.zip/a/note.txt": b"A",
        "one.zip/b/note.txt": b"B",
        "two.zip/a/note.txt": b"C",
    }


@pytest.mark.parametrize("name", ["r.hea", "r.dat", "r.atr"])
def test_a_lossy_file_is_not_made_if_a_remainder_was_stored_wrongly(header, monkeypatch, name):
    stored = originals._Part.stored

    def spoiled(part, source):
        content = bytearray(b"".join(stored(part, source)))
        content[0] ^= part.path.name == name
        yield bytes(content)

    monkeypatch.setattr(originals._Part, "stored", spoiled)
    opened, path = open_recording([header]), header.with_suffix(".ecgz")
    plan = make_plan(opened.source, "spiht")
    with pytest.raises(VerificationError, match=f"{name} does not come back with the SHA-256"):
        pack_file(opened, path, plan, keep_report=False, stages=lambda _: None)
    assert not path.exists()


def test_a_lossy_blob_holds_no_copy_of_samples_that_cannot_be_rebuilt(header):
    blob = header.with_name("in.ecgz")
    ecgarchive.write(ecgarchive.read(header), blob)
    with open_recording([blob]) as opened:
        assert sum(map(len, attachment(opened, lossless=False))) < 150
        verify_originals(lossy := packed(opened, "spiht"), opened)
        assert kept_files(lossy) == []
        assert_comes_back(opened, blob.stat().st_size + 150)


def test_chosen_leads_have_no_originals(header):
    with packed(open_recording([header]).select(["V1"])) as container:
        assert [channel.label for channel in container.channels] == ["V1"]
        with pytest.raises(FormatError, match="without its original files"):
            original_files(container)


def test_a_wrong_hash_is_raised_before_the_last_byte_is_given(header):
    with packed(open_recording([header])) as container:
        pieces = replace(original_files(container)[0], sha256="0" * 64).read()
        with pytest.raises(VerificationError, match="SHA-256"):
            next(pieces)


def test_verification_notices_a_file_that_changed_after_packing(header):
    opened = open_recording([header])
    with packed(opened) as container:
        verify_originals(container, opened)
        header.write_bytes(header.read_bytes() + b"# later\n")
        with pytest.raises(VerificationError, match=r"r\.hea"):
            verify_originals(container, opened)


def test_the_attachment_is_laid_out_as_documented(tmp_path):
    files = {"r.hea": b"r 1 250 1\nr.dat 16+2\n", "r.dat": b"ab\7\0z", "r.atr": b"\0\4\0\0"}
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    (piece,) = attachment(open_recording([tmp_path / "r"]), lossless=True)
    manifest = (
        b'[["r.hea",21,[]],["r.dat",5,[["frames",2,"<i2",1,[[0,0,1,0]],-32768,false]]],'
        b'["r.atr",4,[["mit","atr",250.0,false,[]]]]]'
    )
    digests = b"".join(hashlib.sha256(content).digest() for content in files.values())
    remainders = files["r.hea"] + b"ab\0\0z" + bytes(4)
    length = len(manifest).to_bytes(4, "little")
    assert zstandard.decompress(piece) == length + manifest + digests + remainders
