from datetime import datetime

import edfio
import numpy as np
import pyedflib
import pytest

from ecgarchive.errors import FormatError
from ecgarchive.formats import open_recording
from ecgarchive.formats.samples import interleaved
from ecgarchive.recording import Span
from tests.formats.binary_files import (
    opened,
    quietly,
    remainder_bytes,
)

FILE = {
    "patient": ("P-1 F 02-MAY-1951 Ann_Example", 80),
    "recording": ("Startdate 02-MAR-2002 X X X", 80),
    "date": ("02.03.02", 8),
    "time": ("10.20.30", 8),
    "header": (None, 8),
    "kind": ("EDF+C", 44),
    "count": (None, 8),
    "seconds": ("1", 8),
    "n": (None, 4),
}
SIGNAL = {
    "label": ("ECG II", 16),
    "transducer": ("", 80),
    "unit": ("mV", 8),
    "bottom": ("-10.24", 8),
    "top": ("10.235", 8),
    "low": ("-2048", 8),
    "high": ("2047", 8),
    "filters": ("", 80),
    "size": (4, 8),
    "reserved": ("", 32),
}


def edf_bytes(signals=({},), lists=(b"+0\x14\x14", b"+1\x14\x14", b"+2\x14\x14"), **fields):
    """A file with a record for each annotation list. Each signal counts up from 0."""
    table = [*signals, {"label": "EDF Annotations", "size": 40}]
    fields = {"header": 256 * (len(table) + 1), "count": len(lists), "n": len(table), **fields}
    text = "0".ljust(8) + "".join(str(fields.get(k, v)).ljust(n) for k, (v, n) in FILE.items())
    text += "".join(str(s.get(k, v)).ljust(n) for k, (v, n) in SIGNAL.items() for s in table)
    content = text.encode("latin-1")
    for record, annotations in enumerate(lists):
        for size in (signal.get("size", 4) for signal in signals):
            content += np.arange(record * size, (record + 1) * size, dtype="<i2").tobytes()
        content += annotations.ljust(80, b"\0")
    return content


@pytest.fixture
def made(tmp_path):
    def write(*arguments, tail=b"", **fields):
        (tmp_path / "made").write_bytes(edf_bytes(*arguments, **fields) + tail)
        return tmp_path / "made"

    return write


def stamps(*seconds):
    return [f"+{s}\x14\x14".encode() for s in seconds]


@pytest.mark.parametrize(
    ("name", "at_most_bytes"),
    [
        ("cardio_sample", 400),
        ("plux_supine_1min", 600),
        ("stagpoint_Female57yrs", 1700),
        ("stagpoint_Discontinuous2", 5000),
    ],
)
def test_real_files_read_as_edfio_reads_them_and_come_back(data, name, at_most_bytes):
    path = data / "edf" / f"{name}.edf"
    recording, reference = opened(path)[0], quietly(edfio.read_edf, path)
    for channel, signal in zip(recording.channels, reference.signals, strict=True):
        assert channel.sampling_rate == signal.sampling_frequency
        np.testing.assert_array_equal(channel.samples[~channel.missing()], signal.digital)
        np.testing.assert_allclose(channel.physical()[~channel.missing()], signal.data, atol=1e-9)
    marks = [(mark.onset_s, mark.duration_s, mark.text) for mark in recording.annotations]
    assert marks == list(map(tuple, reference.annotations))
    assert remainder_bytes(path) <= at_most_bytes


def test_real_gaps_lie_where_the_file_annotates_them(data):
    recording, warnings = opened(data / "edf/stagpoint_Discontinuous2.edf")
    resumed_s = [mark.onset_s for mark in recording.annotations if "APPEND" in mark.text]
    gap_ends_s = [4 * stop for _, stop in recording.channels[0].gaps]
    np.testing.assert_allclose(gap_ends_s, resumed_s, atol=2)  # half a sample
    assert recording.duration_s == 15840
    assert "nearest sample" in warnings


def test_bdf_from_another_writer(tmp_path):
    samples = np.random.default_rng(0).integers(-(2**23), 2**23, (1, 512), dtype=np.int32)
    headers = pyedflib.highlevel.make_signal_headers(
        ["V1"], sample_frequency=256, digital_min=-(2**23), digital_max=2**23 - 1
    )
    path = tmp_path / "wide.bdf"
    pyedflib.highlevel.write_edf(str(path), samples, headers, digital=True)
    recording, _ = opened(path)
    np.testing.assert_array_equal(recording.channels[0].samples, samples[0])
    assert recording.metadata["format"] == "bdf"
    assert remainder_bytes(path) < 450


def test_header_and_annotations(made):
    lists = [b"+0.25\x14\x14\0+2.25\x151.5\x14B\xc3\xa9\x14two\x14", *stamps(1.25)]
    recording, warnings = opened(made(lists=[*lists, b"+2.25\x14\x14\0-1\x14early\x14"]))
    (lead,) = recording.channels
    assert (lead.label, lead.source_label, lead.gain, lead.baseline) == ("II", "ECG II", 200, 0)
    assert recording.start_time == datetime(2002, 3, 2, 10, 20, 30, 250_000)
    patient = {"number": "P-1", "name": "Ann Example", "birth_date": "1951-05-02", "sex": "F"}
    assert recording.metadata["patient"] == patient
    marks = [(mark.onset_s, mark.duration_s, mark.text) for mark in recording.annotations]
    assert marks == [(-1.25, None, "early"), (2, 1.5, "Bé"), (2, 1.5, "two")]
    assert not warnings


@pytest.mark.parametrize("field", ["X X X X", "Anonymous X X unknown", "Ann Example, bed 4", ""])
def test_placeholders_and_free_text_name_no_patient(made, field):
    assert "patient" not in opened(made(patient=field))[0].metadata


@pytest.mark.parametrize("kind", ["EDF+D", "EDF+C"])
def test_gaps_are_kept_and_any_slice_equals_the_whole(made, monkeypatch, kind):
    monkeypatch.setattr(interleaved, "_BATCH_BYTES", 200)
    path = made([{}, {"size": 2}], stamps(0, 1, 2, 5.5, 6.5, 9), kind=kind)
    whole, warnings = opened(path)
    assert [c.gaps for c in whole.channels] == [((12, 22), (30, 36)), ((6, 11), (15, 18))]
    assert whole.channels[0].samples[22] == 12
    assert ("marked continuous" in warnings) == (kind == "EDF+C")
    with open_recording([path]) as found:
        for start in range(41):
            for stop in range(start, 41):
                (part,) = found.source.read([Span(0, start, stop)])
                np.testing.assert_array_equal(
                    part.physical(), whole.channels[0].physical()[start:stop]
                )
    assert remainder_bytes(path) < 450


@pytest.mark.parametrize(
    ("fields", "warning"),
    [
        ({"count": -1}, "no record count"),
        ({"count": 2}, "states 2 records and holds 3"),
        ({"count": 99_999_999}, "holds 3"),
        ({"tail": b"odd"}, "3 bytes after"),
        ({"tail": bytes(1000)}, "1,000 bytes after"),
        ({"lists": stamps(0, 0, 0)}, "faulty"),
    ],
)
def test_the_whole_records_are_read_whatever_the_header_says(made, fields, warning):
    recording, warnings = opened(path := made(**fields))
    assert recording.channels[0].samples.tolist() == list(range(12))
    assert warning in warnings
    assert remainder_bytes(path) < 400


@pytest.mark.parametrize("dummy", [{"low": 0, "high": 0}, {"size": 0}])
def test_a_dummy_channel_costs_no_other(made, dummy):
    recording, warnings = opened(path := made([{"label": "spare", **dummy}, {}]))
    assert [channel.samples.tolist() for channel in recording.channels] == [list(range(12))]
    assert "'spare' is a dummy" in warnings
    assert remainder_bytes(path) < 450


@pytest.mark.parametrize("fault", [{"bottom": 1, "top": 1}, {"top": "n/a"}, {"low": ""}])
def test_counts_without_calibration_get_no_unit(made, fault):
    recording, warnings = opened(made([fault]), unit="mV")
    assert recording.channels[0].unit == ""
    assert "no valid calibration" in warnings


@pytest.mark.parametrize(
    ("stated", "unit"), [("µV", "uV"), ("mcV", "uV"), (".V", "uV"), ("mv", "mV"), ("adu", "adu")]
)
def test_latin_1_labels_units_and_decimal_commas(made, stated, unit):
    recording, _ = opened(made([{"label": "ECG dérivé", "unit": stated, "top": "10,235"}]))
    (lead,) = recording.channels
    assert (lead.label, lead.unit, lead.gain) == ("ECG dérivé", unit, 200)


def test_an_absurd_amplitude_is_reported_and_not_rescaled(made):
    recording, warnings = opened(made([{"bottom": -204800, "top": 204700}]))
    assert "too large" in warnings
    assert recording.channels[0].physical()[1] == 100


@pytest.mark.parametrize(
    ("fields", "start", "warns"),
    [
        ({"date": "2/3/02", "time": "10:20:30"}, datetime(2002, 3, 2, 10, 20, 30), False),
        ({"recording": "", "date": "02.03.85"}, datetime(1985, 3, 2, 10, 20, 30), False),
        ({"recording": "Startdate X X X X"}, None, False),
        ({"recording": "", "date": "01.01.85"}, None, False),
        ({"date": "03.02.02"}, None, True),
        ({"time": "10.20"}, None, True),
        ({"recording": "", "date": "31.02.02"}, None, True),
    ],
)
def test_a_start_time_is_taken_only_if_it_is_plain(made, fields, start, warns):
    recording, warnings = opened(made(**fields))
    assert (recording.start_time, "start time" in warnings) == (start, warns)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"kind": "EDF+D", "lists": stamps(0, 0.5, 2)}, "cannot be placed in time"),
        ({"kind": "EDF+D", "lists": stamps(0, 1, 10**11)}, "over the limit"),
        ({"n": 9999}, "channels, over the limit"),
        ({"header": 256}, "header size"),
        ({"seconds": 0}, "no record duration"),
        ({"signals": []}, "only annotations"),
        ({"lists": []}, "no whole record"),
    ],
)
def test_refusals(made, fields, message):
    with pytest.raises(FormatError, match=message):
        opened(made(**fields))
