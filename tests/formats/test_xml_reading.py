import base64
import hashlib
import io
import re
from datetime import datetime
from xml.etree import ElementTree

import numpy as np
import pytest
import sierraecg
import zstandard

import ecgarchive
from ecgarchive.container import Container, make_plan
from ecgarchive.errors import EcgArchiveWarning, FormatError
from ecgarchive.formats import open_recording, original_files, pack
from ecgarchive.formats.rebuilding.originals import attachment
from ecgarchive.synthetic import synthetic_ecg
from tests.formats.carts import (
    EIGHT,
    TWELVE,
    aecg,
    cardiosoft,
    muse,
    noise,
    schiller,
    sequence_set,
    sierra,
)

SIERRAS = ["129DYPRG.XML", "2020-5-18_15-48-11.xml", "3191723_ZZDEMOPTONLY_1-04_orig.xml"]


def samples_of(recording):
    return np.array([channel.samples for channel in recording.channels])


def microvolts(path):
    channels = ecgarchive.read(path).channels
    assert {channel.unit for channel in channels} == {"uV"}
    return {channel.label: channel.physical().tolist() for channel in channels}


def assert_comes_back(path):
    """Gives the size of what is stored beside the samples."""
    opened, sink = open_recording([path]), io.BytesIO()
    pack(opened, sink, make_plan(opened.source))
    with Container(sink.getvalue()) as container:
        (file,) = original_files(container)
        assert b"".join(file.read()) == path.read_bytes()
        assert file.sha256 == hashlib.sha256(path.read_bytes()).hexdigest()
    return sum(map(len, attachment(opened, lossless=True)))


def test_the_dicom_scp_and_aecg_examples_give_identical_microvolts(data):
    expected = microvolts(data / "aecg/hl7_2003_example.xml")
    assert sorted(expected) == sorted(TWELVE)
    assert microvolts(data / "dicom/ecgtoolkit_Example.dcm") == expected
    assert microvolts(data / "scp/ecgtoolkit_Example.scp") == expected


@pytest.mark.parametrize("name", ["fda_minimum_aecg", "fda_subject1_0", "hl7_2003_example"])
def test_aecg_gives_the_rhythm_and_not_the_median_beat(data, name):
    path = data / f"aecg/{name}.xml"
    rhythm = ElementTree.parse(path).find("{*}component/{*}series/{*}component")
    expected = [[2.5 * int(d) for d in e.text.split()] for e in rhythm.iterfind(".//{*}digits")]
    assert list(microvolts(path).values()) == expected


def test_aecg_keeps_what_describes_it(data):
    read = ecgarchive.read(data / "aecg/hl7_2003_example.xml")
    dicom = ecgarchive.read(data / "dicom/ecgtoolkit_Example.dcm")
    assert (read.start_time, read.metadata["patient"]) == (
        datetime(2002, 11, 22, 9, 10),
        dicom.metadata["patient"],
    )
    assert read.metadata["measurements"][1:] == dicom.metadata["measurements"]
    marks = {(m.code, m.onset_s, m.duration_s, m.channel) for m in read.annotations}
    assert ("MDC_ECG_WAVC_QRSWAVE", 0.27, 0.12, None) in marks
    assert ("MDC_ECG_WAVC_PEAK", 0.332, None, 0) in marks


@pytest.mark.parametrize("name", ["easyrecg_1.xml", "easyrecg_2.xml"])
def test_muse_gives_its_eight_rhythm_leads_and_marks_on_their_beats(data, name):
    read = ecgarchive.read(data / "muse" / name)
    rhythm = ElementTree.parse(data / "muse" / name).find("Waveform[WaveformType='Rhythm']")
    words = [np.frombuffer(base64.b64decode(e.text), "<i2") for e in rhythm.iter("WaveFormData")]
    assert [channel.label for channel in read.channels] == EIGHT
    np.testing.assert_allclose([c.physical() for c in read.channels], 4.88 * np.array(words))
    beats = [round(500 * mark.onset_s) for mark in read.annotations]
    assert min(words[1][at - 15 : at + 15].max() for at in beats) > 0.8 * words[1].max()
    assert read.metadata["measurements"][0] == {"name": "heart_rate", "value": 60, "unit": "/min"}


@pytest.mark.parametrize("name", SIERRAS)
def test_sierra_reads_as_the_reference_reads_it(data, name):
    path = data / "sierra" / name
    reference = sierraecg.read_file(str(path))
    expected = {lead.label: (5.0 * lead.samples).tolist() for lead in reference.leads[:12]}
    assert microvolts(path) == expected
    metadata = ecgarchive.read(path).metadata
    assert len(metadata["measurements"]) == 8
    assert metadata["statements"][0].lower().startswith("sinus")


@pytest.mark.parametrize(
    ("pattern", "at_most_bytes"),
    [("aecg/*", 5300), ("muse/*", 1900), ("sierra/*", 3500), ("schiller/*", 1600)],
)
def test_real_files_come_back_without_a_second_copy_of_their_samples(data, pattern, at_most_bytes):
    assert not any(open_recording([path]).sample_files for path in data.glob(pattern))
    assert max(map(assert_comes_back, data.glob(pattern))) <= at_most_bytes


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "latin-1"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_muse_reads_the_same_whatever_it_declares(saved, encoding, line_end):
    path = saved(muse(noise(8)).replace("\n", line_end).replace("4.88", "4,88"), encoding)
    read = ecgarchive.read(path)
    np.testing.assert_allclose([c.physical() for c in read.channels], 4.88 * noise(8))
    assert read.start_time == datetime(2020, 3, 4, 8, 9, 10)
    assert read.metadata["patient"] == {"number": "7", "name": "Müller"}
    assert read.metadata["statements"] == ["Sinus rhythm with PVCs"]
    assert assert_comes_back(path) < 1200


def test_a_declared_multibyte_encoding_is_read(saved):
    path = saved(muse(noise(8)).replace("UTF-8", "Shift_JIS").replace("Müller", "山田"), "sjis")
    assert ecgarchive.read(path).metadata["patient"]["name"] == "山田"
    assert assert_comes_back(path) < 1200


@pytest.mark.parametrize("n_samples", [3, 5000])
def test_sierra_takes_its_length_from_the_data_and_its_extremes_in_16_bits(saved, n_samples):
    leads = noise(12, n_samples, peak=2**15)
    leads[:, :3] = [-32768, 32767, -32768]
    text = re.sub(r'perchannel="\d+"', 'perchannel="11000"', sierra(leads))
    with pytest.warns(EcgArchiveWarning) as caught:
        np.testing.assert_array_equal(samples_of(ecgarchive.read(saved(text))), leads)
    assert f"states 11000 ms and holds {2 * n_samples}" in str(caught[0].message)


def test_aecg_joins_the_stretches_of_a_lead_and_adds_its_origin(saved):
    later = sequence_set("3 4", "20200304080910.008")
    path = saved(aecg(later, sequence_set("1 2"), sequence_set("5", "20200304080910.002", "V1")))
    two, v1 = ecgarchive.read(path).channels
    np.testing.assert_array_equal(two.physical(), [102.5, 105, np.nan, np.nan, 107.5, 110])
    np.testing.assert_array_equal(v1.physical(), [np.nan, 112.5])
    assert_comes_back(path)


@pytest.mark.parametrize(
    ("digits", "is_rebuilt"),
    [
        ("1 -2 30", True),
        ("\r\n\t1\r\n\t-2\r\n\t30\r\n", True),
        ("   1  -2  30", True),
        ("1 -2\n  30", True),
        ("+1 -02 30", False),
        ("1 <!-- c --> -2 <![CDATA[30]]>", False),
    ],
)
def test_digits_in_any_layout_come_back(saved, digits, is_rebuilt):
    path = saved(aecg(sequence_set(digits)))
    assert samples_of(ecgarchive.read(path)).tolist() == [[1, -2, 30]]
    assert_comes_back(path)
    lossy = zstandard.decompress(next(attachment(open_recording([path]), lossless=False)))
    assert (b"<digits>" in lossy) == is_rebuilt
    assert not re.search(rb"<digits>[^<]*\d", lossy)


def test_a_lead_longer_than_a_piece_is_rebuilt(tmp_path):
    ecgarchive.write(synthetic_ecg(400, n_leads=1), tmp_path / "long.xml")
    opened = open_recording([tmp_path / "long.xml"])
    (region,) = opened.regions[tmp_path / "long.xml"]
    (digits,) = re.findall(rb"<digits>([^<]*)", (tmp_path / "long.xml").read_bytes())
    assert b"".join(region.rebuild(opened.source)) == digits


def test_a_missing_rate_is_asked_for(saved):
    path = saved(muse(noise(2)).replace("<SampleBase>500</SampleBase>", ""))
    with pytest.raises(FormatError, match="give sampling_rate"):
        ecgarchive.read(path)
    assert ecgarchive.read(path, sampling_rate=250).channels[0].sampling_rate == 250


@pytest.mark.parametrize(
    ("old", "new", "warning"),
    [("03-04-2020", "2020", "left unknown"), ("Offset>0", "Offset>2500", "not applied")],
)
def test_oddities_keep_the_signal_and_warn(saved, old, new, warning):
    with pytest.warns(EcgArchiveWarning, match=warning):
        read = ecgarchive.read(saved(muse(noise(2)).replace(old, new)))
    np.testing.assert_array_equal(samples_of(read), noise(2))


FILES = {
    "muse": muse(noise(2, 30)),
    "sierra": sierra(noise(12, 30)),
    "aecg": aecg(sequence_set("1 2 3")),
    "schiller": schiller(noise(2, 30), noise(2, 9)),
    "cardiosoft": cardiosoft(noise(2, 30), noise(2, 9)),
}


@pytest.mark.parametrize(
    ("format", "old", "new", "fault"),
    [
        ("muse", 'SYSTEM "restecg.dtd"', '[<!ENTITY ward "3">]', "entities"),
        ("muse", "Müller", "&name;", "entities"),
        ("muse", "Müller", "<a>" * 101 + "</a>" * 101, "100 levels"),
        ("muse", "</RestingECG>", "", "cut short"),
        ("muse", "Rhythm<", "Median<", "no rhythm strip"),
        ("muse", "Total>30", "Total>31", "expected 62 bytes, found 60"),
        ("muse", "<LeadDataCRC32>", "<LeadDataCRC32>1", "checksum"),
        ("sierra", "1.04", "2.0", "1.03 or 1.04"),
        (
            "sierra",
            "<waveforms>",
            f"<interpretations>{'<interpretation/>' * 4097}</interpretations><waveforms>",
            "4,096 interpretations",
        ),
        ("sierra", "XLI", "Huffman", "Huffman"),
        ("sierra", 'leads="12"', 'leads="13"', "expected 13 leads, found 12"),
        ("aecg", "1 2 3", "1 2.5 3", "not whole numbers"),
        ("aecg", "1 2 3", "1 2147483648", "beyond 32 bits"),
        ("schiller", "COMMASEPARATE", "BASE64", "'BASE64', a variant"),
        ("schiller", "count>30", "count>31", "declares 31 samples in lead I and holds 30"),
        ("schiller", "<data>", "<data>,", "not whole numbers"),
        ("schiller", "<data>", "<data>1,,", "not whole numbers"),
        ("schiller", "<exponent>1", "<exponent>2", "give sampling_rate"),
        ("schiller", "ECG_RHYTHMS", "ECG_AVERAGES", "no rhythm strip"),
        ("cardiosoft", "StripData>", "Strips>", "'RestECG', and holds no resting rhythm strip"),
        ("cardiosoft", 'lead="II">', 'lead="II">1.5,', "not whole numbers"),
        ("cardiosoft", 'Rate units="Hz"', 'Rate units="kHz"', "other than Hz"),
        ("aecg", "RHYTHM", "REPRESENTATIVE_BEAT", "no rhythm strip"),
    ],
    ids=lambda value: value[:12],
)
def test_faults_are_refused_by_name(saved, format, old, new, fault):
    with pytest.raises(FormatError, match=fault):
        ecgarchive.read(saved(FILES[format].replace(old, new)))
