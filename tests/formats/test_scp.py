import binascii
import struct
from datetime import datetime, timedelta, timezone

import numpy as np
import pydicom
import pytest

from ecgarchive.errors import FormatError
from tests.formats.binary_files import opened, remainder_bytes


def sealed(data):
    return struct.pack("<H", binascii.crc_hqx(data, 0xFFFF)) + data


def section(number, body, version):
    body += bytes(len(body) % 2)
    return sealed(struct.pack("<HIBB6s", number, 16 + len(body), 20, version, b"SCPECG") + body)


def scp_bytes(bodies, version=20):
    parts = {number: section(number, body, version) for number, body in bodies.items()}
    at = 7 + 16 + 10 * (len(parts) + 1)
    pointers = struct.pack("<HII", 0, at - 7, 7)
    for number, part in parts.items():
        pointers += struct.pack("<HII", number, len(part), at)
        at += len(part)
    content = section(0, pointers, version) + b"".join(parts.values())
    return sealed(struct.pack("<I", 6 + len(content)) + content)


def one_lead(data=b"\1\0\2\0\3\0", first=1, last=3, order=0, flags=0, bimodal=0):
    return {
        3: struct.pack("<BBIIB", 1, flags, first, last, 61),
        6: struct.pack("<HHBBH", 2500, 2000, order, bimodal, len(data)) + data,
    }


def tagged(*fields):
    return b"".join(struct.pack("<BH", tag, len(value)) + value for tag, value in fields)


DEFAULT_TABLE = {2: struct.pack("<H", 19999)}
DETAILS = {
    1: tagged(
        (0, b"M\xfcller\0"),
        (2, b"Anonymous\0"),
        (25, struct.pack("<HBB", 2020, 2, 29)),
        (26, bytes([23, 59, 1])),
        (34, struct.pack("<hH", -300, 0)),
    ),
    7: struct.pack("<BBHH5H3h", 1, 1, 800, 29999, 29999, 29999, 100, 190, 500, 29999, -20, 40)
    + struct.pack("<Hh6xHB3H", 4, 900, 1, 0, 75, 75, 447),
    8: bytes(8) + b"\2" + tagged((1, b"Paced rhythm\0"), (2, b"Abnormal ECG\0")),
}


@pytest.fixture
def made(tmp_path):
    def write(bodies, **options):
        (tmp_path / "made").write_bytes(scp_bytes(bodies, **options))
        return tmp_path / "made"

    return write


def test_the_huffman_example_has_the_microvolts_of_its_dicom_twin(data):
    path = data / "scp/ecgtoolkit_Example.scp"
    recording, warnings = opened(path)
    twin = pydicom.dcmread(data / "dicom/ecgtoolkit_Example.dcm")
    definitions = twin.WaveformSequence[0].ChannelDefinitionSequence
    codes = [int(d.ChannelSourceSequence[0].CodeValue.split("-")[-1]) for d in definitions]
    for channel, code in zip(recording.channels, [*range(1, 9), *range(61, 65)], strict=True):
        np.testing.assert_allclose(channel.physical(), twin.waveform_array(0)[:, codes.index(code)])
    assert recording.start_time == datetime(2002, 11, 22, 9, 10)
    assert not warnings
    assert remainder_bytes(path) < 900
    assert remainder_bytes(path, "spiht") < 900


def test_a_real_file_that_counts_from_zero(data):
    path = data / "scp/contec_demo.scp"
    recording, _ = opened(path)
    words = np.frombuffer(path.read_bytes()[-160_000:], "<i2").reshape(8, -1)
    np.testing.assert_allclose([lead.physical() for lead in recording.channels], words * 0.183)
    assert recording.metadata["patient"]["number"] == "12-678-QW"
    assert remainder_bytes(path) < 600


@pytest.mark.parametrize(
    ("order", "expected"),
    [
        (0, [0, 1, -8, -9, 300, -2]),
        (1, [0, 1, -7, -16, 284, 282]),
        (2, [0, 1, -6, -22, 262, 544]),
    ],
)
@pytest.mark.parametrize("huffman", [True, False])
def test_each_coding(made, order, expected, huffman):
    bits = "0 100 1111111101 1111111110_11110111 1111111111_0000000100101100 1101 00"
    coded = int(bits.replace(" ", ""), 2).to_bytes(8, "big")
    words = struct.pack("<6h", 0, 1, -8, -9, 300, -2)
    bodies = one_lead(coded if huffman else words, last=6, order=order)
    recording, _ = opened(path := made(bodies | (DEFAULT_TABLE if huffman else {})))
    (lead,) = recording.channels
    assert (lead.label, lead.sampling_rate, lead.step_uv) == ("III", 500, 2.5)
    assert lead.samples.tolist() == expected
    assert remainder_bytes(path) < 250


@pytest.mark.parametrize(("first", "last", "n_missing"), [(0, 2, 0), (0, 3, 0), (5, 7, 4)])
def test_sample_numbers(made, first, last, n_missing):
    (lead,) = opened(made(one_lead(first=first, last=last)))[0].channels
    np.testing.assert_array_equal(lead.physical(), [np.nan] * n_missing + [2.5, 5, 7.5])


def test_details(made):
    recording, _ = opened(made(one_lead() | DETAILS))
    zone = timezone(timedelta(hours=-5))
    assert recording.start_time == datetime(2020, 2, 29, 23, 59, 1, tzinfo=zone)
    assert recording.metadata["patient"] == {"name": "Müller"}
    assert recording.metadata["statements"] == ["Paced rhythm", "Abnormal ECG"]
    assert {m["name"]: m["value"] for m in recording.metadata["measurements"]} == {
        "rr_interval": 800,
        "qrs_duration": 90,
        "qt_interval": 400,
        "qrs_axis": -20,
        "t_axis": 40,
        "heart_rate": 75,
        "qtc_interval": 447,
    }
    assert [mark.onset_s for mark in recording.annotations] == [0.004]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (scp_bytes(one_lead(flags=1)), "reference-beat subtraction"),
        (scp_bytes(one_lead(bimodal=1)), "bimodal compression"),
        (scp_bytes(one_lead() | {2: b"\1\0"}), "custom Huffman tables"),
        (scp_bytes(one_lead(), version=30), "version 3"),
        (scp_bytes(one_lead(last=2**32 - 1)), "found 3"),
        (scp_bytes(one_lead(b"\x7f\xff", last=2) | DEFAULT_TABLE), "expected 2 samples, found 1"),
        (scp_bytes(DETAILS), "no rhythm strip"),
        (scp_bytes(one_lead())[:-1], "cut short"),
        (scp_bytes(one_lead())[:-1] + b"\1", "Section 6 .* is damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(tmp_path, content, message):
    (tmp_path / "made").write_bytes(content)
    with pytest.raises(FormatError, match=message):
        opened(tmp_path / "made")


def test_the_character_set_and_section_11_of_the_example_files(data):
    cyrillic, coded = (
        opened(data / f"faults/record/scp_{name}.scp")[0].metadata
        for name in ("cyrillic", "section11")
    )
    assert (cyrillic["patient"]["name"], cyrillic["statements"]) == ("Иванов", ["Инфаркт миокарда"])
    assert coded["statements"] == ["Acute anterior infarct"]
    assert coded["readings"][0]["status"] == "unconfirmed"


@pytest.mark.parametrize(
    ("language", "name", "encoding"),
    [
        (0x03, "Łoś", "iso8859-2"),
        (0x27, "王", "gb2312"),
        (7, "Иванов", "utf-16-le"),
        (7, "王", "utf-8"),
    ],
)
def test_character_sets(made, language, name, encoding):
    identity = tagged((0, f"{name}\0".encode(encoding)), (14, bytes(16) + bytes([language])))
    assert opened(made(one_lead() | {1: identity}))[0].metadata["patient"] == {"name": name}


def test_a_confirmed_report_leads_and_has_the_measurements(made):
    def report(confirmation, day, *statements):
        header = struct.pack("<BH6B", confirmation, 2020, 3, day, 10, 0, 0, len(statements))
        return header + tagged(*enumerate(statements, 1))

    identity = tagged(
        (4, struct.pack("<HB", 18, 2)),
        (18, b"ED\0"),
        (21, b"Dr Reader\0"),
        (27, struct.pack("<H", 5)),
        (28, struct.pack("<H", 150)),
        (29, b"\2"),
    )
    reports = {8: report(0, 4, b"Normal\0"), 11: report(1, 5, b"\1AMI_PR\0LVH\0", b"\2Acute\0")}
    stated = opened(made(one_lead() | DETAILS | reports | {1: identity}))[0].metadata
    assert [tuple(each.values())[:5] for each in stated["readings"]] == [
        ("person", "Dr Reader", "2020-03-05T10:00:00", "confirmed", ["AMI_PR LVH", "Acute"]),
        ("machine", "", "2020-03-04T10:00:00", "unconfirmed", ["Normal"]),
    ]
    assert len(stated["measurements"]) == 7
    filters = {"high_pass_hz": 0.05, "low_pass_hz": 150, "notch_hz": 50}
    assert stated["acquisition"] == filters | {"age_years": 1.5, "location": "ED"}


def test_reference_beats_that_are_cut_short_do_not_cost_the_rhythm(made):
    beats = {5: one_lead()[6]}
    whole, _ = opened(made(one_lead() | beats | {4: struct.pack("<3H", 6, 0, 0)}))
    assert whole.median_beats.channels[0].physical().tolist() == [2.5, 5, 7.5]
    short, warnings = opened(made(one_lead() | beats | {4: struct.pack("<3H", 8, 0, 0)}))
    assert (short.median_beats, short.lengths) == (None, (3,))
    assert "reference beats" in warnings
