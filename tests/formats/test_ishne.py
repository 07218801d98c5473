import binascii
import struct
from datetime import datetime

import numpy as np
import pytest
from ishneholterlib import Holter

from ecgarchive.errors import FormatError
from tests.formats.binary_files import (
    opened,
    quietly,
    remainder_bytes,
)

NOTE = b"Diary: none"


def ishne_bytes(n_samples=3, n_leads=2, rate=180, step_nv=2500, start=(4, 3, 2021), crc=None):
    header = bytearray(522)
    header[:8] = b"ISHNE1.0"
    struct.pack_into("<4i", header, 10, len(NOTE), n_samples, 522, 522 + len(NOTE))
    struct.pack_into("<40s40s20s5h", header, 28, b"Ren\xe9e", b"Example", b"H7", 2, 0, 2, 5, 1951)
    struct.pack_into("<12h", header, 138, *start, 0, 0, 0, 5, 6, 7, n_leads, 6, 0)
    struct.pack_into("<2h", header, 206, step_nv, step_nv)
    struct.pack_into("<h", header, 272, rate)
    struct.pack_into("<H", header, 8, crc or binascii.crc_hqx(header[10:] + NOTE, 0xFFFF))
    return bytes(header) + NOTE + struct.pack("<6h", 1, -1, -32768, -2, 3, -3)


@pytest.fixture
def made(tmp_path):
    def write(**fields):
        (tmp_path / "made").write_bytes(ishne_bytes(**fields))
        return tmp_path / "made"

    return write


def test_a_real_file_cut_short_reads_as_the_reference_reads_it(data):
    path = data / "ishne/1-300m.ecg"
    recording, warnings = opened(path)
    reference = quietly(Holter, str(path), check_valid=False)
    quietly(reference.load_data)
    for channel, lead in zip(recording.channels, reference.lead, strict=True):
        assert (channel.label, channel.sampling_rate) == (str(lead), reference.sr)
        np.testing.assert_allclose(channel.physical(), lead.data, rtol=1e-12)
    assert recording.start_time == datetime.combine(reference.record_date, reference.start_time)
    assert "promises 8,056,200 samples and holds 300,000" in warnings
    assert remainder_bytes(path) < 450


@pytest.mark.parametrize("n_samples", [3, 6])
def test_details_and_lead_faults(made, n_samples):
    recording, warnings = opened(path := made(n_samples=n_samples))
    first, second = recording.channels
    np.testing.assert_array_equal(first.physical(), [0.0025, np.nan, 0.0075])
    assert (first.label, second.label, second.is_ecg) == ("II", "ECG 2", True)
    assert recording.start_time == datetime(2021, 3, 4, 5, 6, 7)
    patient = {"number": "H7", "name": "Example^Renée", "birth_date": "1951-05-02", "sex": "F"}
    assert recording.metadata == {
        "format": "ishne",
        "patient": patient,
        "comments": ["Diary: none"],
    }
    assert not warnings
    assert remainder_bytes(path) < 300


@pytest.mark.parametrize(
    ("fields", "warning"),
    [
        ({"crc": 1}, "checksum"),
        ({"n_samples": 2**31 - 1}, "holds 3 a lead"),
        ({"start": (4, 3, 21)}, "start time"),
        ({"step_nv": -9}, "kept as counts"),
    ],
)
def test_a_faulty_header_keeps_the_signal(made, fields, warning):
    recording, warnings = opened(made(**fields))
    assert recording.channels[1].samples.tolist() == [-1, -2, -3]
    assert warning in warnings


def test_a_missing_rate_is_asked_for(made):
    with pytest.raises(FormatError, match="give sampling_rate"):
        opened(made(rate=0))
    assert opened(made(rate=0), sampling_rate=128)[0].channels[0].sampling_rate == 128
