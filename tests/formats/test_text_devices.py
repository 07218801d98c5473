"""The exports of known devices, built here from synthetic samples."""

import json
import re
from datetime import datetime, timedelta

import numpy as np
import pytest

from ecgarchive.errors import FormatError
from ecgarchive.formats import original_files
from tests.formats.binary_files import opened
from tests.formats.text_cases import blob_of

MICROVOLTS = np.random.default_rng(1).integers(-900, 900, 1500)
START = datetime(2021, 3, 2, 9, 30)
ALL = range(len(MICROVOLTS))


def without(start, stop):
    return [n for n in ALL if not start <= n < stop]


def stamp(seconds, separator):
    return (START + timedelta(seconds=seconds)).isoformat(separator, "milliseconds")


def polar(kept=ALL):
    """Its clock is a little slow, and wavers from packet to packet."""
    times = np.cumsum(7_694_000 + 900 * (np.array(ALL) // 73 % 3 - 1)) - 7_693_100
    rows = [
        f"{stamp(t / 1e9, 'T')};{599616000123456789 + t};{t / 1e6};{MICROVOLTS[n]}"
        for n, t in zip(kept, times[list(kept)].tolist(), strict=True)
    ]
    return ["Phone timestamp;sensor timestamp [ns];timestamp [ms];ecg [uV]", *rows]


def openbci(kept=ALL, step=1):
    """Its rows arrive in bursts of 0.4 s."""
    rate, head = 250 // step, ["%OpenBCI Raw EXG Data", "%Number of channels = 1"]
    titles = "Sample Index, EXG Channel 0, Accel Channel 0, Timestamp, Timestamp (Formatted)"
    arrivals = {n: n / rate // 0.4 * 0.4 for n in kept}
    rows = [
        f"{n * step % 256}.0, {MICROVOLTS[n]}.0, 0.0, {1614677400 + t:.6f}, {stamp(t, ' ')}"
        for n, t in arrivals.items()
    ]
    return [*head, f"%Sample Rate = {rate} Hz", titles, *rows]


def old_openbci():
    rows = [
        f"{n % 256}, {f'{MICROVOLTS[n]}.00, ' * 8}0.000, 0.000, 0.000, 09:30:00.000" for n in ALL
    ]
    return ["%OpenBCI Raw EEG Data", "%", "%Sample Rate = 250.0 Hz", *rows]


def opensignals(kept=ALL, device="bitalino", cycle=16):
    stated = {"sensor": ["ECG", "EDA"], "column": ["nSeq", "I1", "A2", "A3"], "device": device}
    stated |= {"sampling rate": 1000, "date": "2021-3-2", "time": "9:30:0.0"}
    stated["resolution"] = [4, 1, 10, 10]
    rows = [f"{n % cycle}\t1\t{MICROVOLTS[n]}\t7\t" for n in kept]
    header = f"# {json.dumps({'00:00': stated})}"
    return ["# OpenSignals Text File Format", header, "# EndOfHeader", *rows]


def biopac(timed=False):
    head = ["a.acq", "Recording on: 2021-03-02 09:30:00.000", "2.77778 msec/sample", "2 channels"]
    head += ["ECG (.5 - 35 Hz)", "mV", "RSP100C", "Volts"]
    head += ["min,CH1,CH2,", ",1500 samples,1500 samples,"] if timed else ["CH1,CH2,", "1500,1500,"]
    return head + [f"{n / 21600:g}," * timed + f"{MICROVOLTS[n] / 1000:g},1.25," for n in ALL]


def biosppy():
    head = ["# Simple Text Format", "# Sampling Rate (Hz):= 500.00", "# Resolution:= 12"]
    return [*head, "# Units:= mV", "# Labels:= ECG\tResp", *(f"{x / 1000}\t2" for x in MICROVOLTS)]


@pytest.fixture
def save(tmp_path):
    def save(lines):
        (path := tmp_path / "export.txt").write_text("\n".join([*lines, ""]))
        return path

    return save


@pytest.mark.parametrize(
    ("lines", "label", "unit", "rate", "start"),
    [
        (polar(), "ecg", "uV", 129.97, START),
        (openbci(), "EXG Channel 0", "uV", 250, START),
        (openbci(step=2), "EXG Channel 0", "uV", 125, START),
        (opensignals(), "A2", "", 1000, START),
        (biopac(), "ECG (.5 - 35 Hz)", "mV", 360, START),
        (biopac(timed=True), "ECG (.5 - 35 Hz)", "mV", 360, START),
        (biosppy(), "ECG", "mV", 500, None),
    ],
)
def test_an_export_needs_no_hints_and_has_one_lead(save, lines, label, unit, rate, start):
    recording, warnings = opened(path := save(lines))
    (lead,) = (channel for channel in recording.channels if channel.is_ecg)
    assert (lead.label, lead.unit, recording.start_time, warnings) == (label, unit, start, "")
    assert round(lead.sampling_rate, 2) == rate
    np.testing.assert_allclose(lead.physical() * (1000 if unit == "mV" else 1), MICROVOLTS)
    assert b"".join(original_files(blob_of(path))[0].read()) == path.read_bytes()


def test_openbci_without_titles(save):
    recording, _ = opened(save(old_openbci()))
    assert [channel.is_ecg for channel in recording.channels] == [True] * 8 + [False] * 3
    assert np.array_equal(recording.channels[7].physical(), MICROVOLTS)


def test_biopac_s_other_channels_keep_their_own_unit(save):
    other = opened(save(biopac()), unit="mV")[0].channels[1]
    assert (other.label, other.unit, other.is_ecg, other.physical()[0]) == (
        "RSP100C",
        "V",
        False,
        1.25,
    )
    assert "states 1,500 samples and holds 1,490" in opened(save(biopac()[:-10]))[1]


@pytest.mark.parametrize(
    ("export", "gap"),
    [
        (polar, (584, 730)),
        (openbci, (250, 260)),
        (openbci, (500, 500 + 256)),
        (openbci, (410, 410 + 2 * 256 + 7)),
        (lambda kept: openbci(kept, step=2), (100, 103)),
        (opensignals, (30, 35)),
        (lambda kept: opensignals(kept, "biosignalsplux", 2**32), (30, 335)),
    ],
)
def test_a_dropout_is_a_gap(save, export, gap):
    recording, warnings = opened(path := save(export(kept := without(*gap))))
    lead = next(channel for channel in recording.channels if channel.is_ecg)
    assert lead.gaps == (gap,)
    assert np.array_equal(lead.physical()[kept], MICROVOLTS[kept])
    assert f"lacks {gap[1] - gap[0]} samples" in warnings
    assert b"".join(original_files(blob_of(path))[0].read()) == path.read_bytes()


def test_polar_takes_a_hint_only_if_its_clock_agrees(save):
    assert opened(save(polar()), sampling_rate=130)[0].channels[0].sampling_rate == 130
    assert "No channel is sampled at 250 Hz" in opened(save(polar()), sampling_rate=250)[1]
    with pytest.raises(FormatError, match="goes back at sample 1,501"):
        opened(save(polar() + polar()[1:]))


def test_a_unit_calibrates_counts_by_the_sensor_s_range(save):
    recording, warnings = opened(save(opensignals()), unit="mV")
    expected = (MICROVOLTS / 2**10 - 0.5) * 3.3 / 1100 * 1000
    np.testing.assert_allclose(recording.channels[1].physical(), expected, atol=1e-9)
    assert "nominal range" in warnings


def test_a_real_opensignals_file(data):
    recording, _ = opened(data / "faults/samples/public/opensignals_SampleECG.txt")
    (lead,) = (channel for channel in recording.channels if channel.is_ecg)
    assert (lead.label, lead.sampling_rate, len(lead.samples)) == ("A2", 1000, 22350)
    assert lead.samples[:5].tolist() == [496, 496, 497, 498, 498]
    assert recording.start_time == datetime(2016, 6, 11, 7, 3, 47, 290000)


@pytest.mark.parametrize("lines", [polar(), openbci(), opensignals(), biopac(True), biosppy()])
def test_an_export_in_a_code_fence_is_the_same_export(save, lines):
    plain, fenced = opened(save(lines))[0], opened(save(["```text", *lines, "```"]))[0]
    assert (fenced.start_time, fenced.lengths) == (plain.start_time, plain.lengths)
    for found, wanted in zip(fenced.channels, plain.channels, strict=True):
        assert (found.label, found.sampling_rate) == (wanted.label, wanted.sampling_rate)
        assert np.array_equal(found.physical(), wanted.physical())


@pytest.mark.parametrize("error", ["#DIV/0!", "#NAME?", "#VALUE!"])
def test_a_spreadsheet_s_error_in_the_first_row_is_not_taken_for_a_header_line(save, error):
    lines = biosppy()
    lines[5] = f"{error}\t2"
    with pytest.raises(FormatError, match=re.escape(error)):
        opened(save(lines))
