import re
import warnings
from dataclasses import replace
from datetime import datetime

import edfio
import numpy as np
import pyedflib
import pytest

import ecgarchive
from ecgarchive.errors import EcgArchiveWarning, FormatError
from ecgarchive.recording import Annotation, Channel, Recording
from ecgarchive.synthetic import synthetic_ecg
from tests.formats.binary_files import opened, remainder_bytes


def channel(samples, **fields):
    stated = {"label": "II", "sampling_rate": 250, "gain": 200, "unit": "mV", **fields}
    return Channel(samples=np.asarray(samples), **stated)


def round_trip(recording, path, slack_steps=0):
    """Ours, edfio and the strict EDFlib must all see the same physical values."""
    ecgarchive.write(recording, path)
    back, _ = opened(path)
    reference = (edfio.read_bdf if path.suffix == ".bdf" else edfio.read_edf)(path)
    with pyedflib.EdfReader(str(path)) as strict:
        for index, (sent, ours) in enumerate(zip(recording.channels, back.channels, strict=True)):
            assert (ours.label, ours.unit, ours.gaps) == (sent.label, sent.unit, sent.gaps)
            assert len(ours.samples) == len(sent.samples)
            assert reference.signals[index].sampling_frequency == pytest.approx(sent.sampling_rate)
            present = np.flatnonzero(~sent.missing())
            for read in (ours.physical(), reference.signals[index].data, strict.readSignal(index)):
                error_steps = (read[present] - sent.physical()[present]) * sent.gain
                assert np.abs(error_steps).max(initial=0) < slack_steps + 1e-6
    return back, reference


@pytest.mark.parametrize("name", ["mitdb/100", "twelve-lead/E07500", "scp/contec_demo.scp"])
def test_real_recordings_keep_their_integers_and_calibration(data, tmp_path, name):
    recording = ecgarchive.read(data / name)
    back, reference = round_trip(recording, tmp_path / "out.edf")
    for sent, ours, theirs in zip(
        recording.channels, back.channels, reference.signals, strict=True
    ):
        np.testing.assert_array_equal(theirs.digital[: len(sent.samples)], sent.samples)
        assert (ours.gain, ours.baseline) == pytest.approx((sent.gain, sent.baseline), rel=1e-14)
        assert ours.sampling_rate == sent.sampling_rate
    assert len(back.annotations) == len(recording.annotations)


def test_patient_start_statements_and_marks(tmp_path):
    patient = {"number": "A_7", "name": "Zoë^Example", "birth_date": "1951-05-02", "sex": "female"}
    recording = Recording(
        [channel(range(500), lossy="beat rms_uv=10")],
        datetime(2021, 3, 4, 5, 6, 7, 125_000),
        [Annotation(-0.5, "N"), Annotation(1 / 3, "+", "é\x14\n!", duration_s=0.25)],
        {"patient": patient, "statements": ["Sinus rhythm"]},
    )
    back, reference = round_trip(recording, tmp_path / "out.edf")
    assert back.metadata["patient"] == {**patient, "name": "Zoe Example", "sex": "F"}
    assert back.start_time == reference.startdatetime == recording.start_time
    assert back.channels[0].lossy == "beat rms_uv=10"
    assert reference.signals[0].prefiltering == "lossy: beat rms_uv=10"
    marks = [(-0.5, None, "N"), (0, None, "Sinus rhythm"), (1 / 3, 0.25, "+ é  !")]
    assert [(m.onset_s, m.duration_s, m.text) for m in back.annotations] == marks
    assert [mark.text for mark in reference.annotations] == [text for *_, text in marks]


def test_no_patient_or_start_is_invented(tmp_path):
    back, reference = round_trip(Recording([channel([5])]), tmp_path / "out.edf")
    assert (back.start_time, back.metadata.get("patient")) == (None, None)
    assert reference.local_patient_identification == "X X X X"


def test_a_record_number_is_never_altered(tmp_path):
    recording = Recording([channel([5])], metadata={"patient": {"number": "12 34"}})
    with pytest.warns(EcgArchiveWarning, match="record number"):
        back, _ = round_trip(recording, tmp_path / "out.edf")
    assert "patient" not in back.metadata


def test_gaps_and_padding_are_annotated_for_other_readers(tmp_path):
    leads = [channel(np.arange(1000), gaps=((250, 500),)), channel(np.arange(750), label="V1")]
    back, reference = round_trip(Recording(leads), path := tmp_path / "out.edf")
    expected = [(1, 1, "Missing samples: II"), (3, 1, "Missing samples: V1")]
    assert list(map(tuple, reference.annotations)) == expected
    assert not back.annotations
    assert remainder_bytes(path) < 600


def test_a_crowd_of_marks_at_one_instant_is_all_written(tmp_path):
    marks = [Annotation(9.5, text="x" * (1 + n % 70)) for n in range(500)]
    back, _ = round_trip(replace(synthetic_ecg(10), annotations=marks), tmp_path / "out.edf")
    assert back.annotations == tuple(marks)


@pytest.mark.parametrize("seed", range(25))
def test_any_rates_lengths_gaps_and_calibrations(tmp_path, seed):
    random = np.random.default_rng(seed)
    extension, reach = (".bdf", 2**23) if seed % 3 == 0 else (".edf", 2**15)
    leads = []
    for index in range(random.integers(1, 4)):
        samples = random.integers(1 - reach, reach, random.integers(2, 3000)) >> random.integers(8)
        samples = np.clip(samples, 1000 - reach, reach - 1000)
        leads.append(
            channel(
                samples,
                label=f"V{index + 1}",
                sampling_rate=random.choice([62.5, 128, 250, 360, 1000]),
                gain=random.choice([200, -1000, 204.8, 1 / 0.00488, random.uniform(100, 900)]),
                baseline=random.choice([0, 1024, -3.5]),
                gaps=((0, random.integers(1, len(samples) + 1)),) * (seed % 2),
            )
        )
    path = tmp_path / f"out{extension}"
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "The calibration", EcgArchiveWarning)
        ecgarchive.write(Recording(leads), path)
        stated = [float(re.search(r"up to (\S+)", str(note.message))[1]) for note in caught]
        back, _ = round_trip(Recording(leads), path, 1.05 * max(stated, default=0))  # two digits
    for sent, ours in zip(leads, back.channels, strict=True):
        np.testing.assert_array_equal(ours.samples[~ours.missing()], sent.samples[~sent.missing()])
        assert ours.sampling_rate == sent.sampling_rate


def test_what_eight_characters_lose_is_reported(tmp_path):
    lead = channel([-32768, 32767], gain=np.pi * 100, sampling_rate=np.e * 100)
    with pytest.warns(EcgArchiveWarning) as caught:
        ecgarchive.write(Recording([lead]), tmp_path / "out.edf")
    rate_note, calibration_note = (str(warning.message) for warning in caught)
    error_steps = np.abs(opened(tmp_path / "out.edf")[0].channels[0].physical() - lead.physical())
    assert "relative error" in rate_note
    assert f"{error_steps.max() * lead.gain:.1e} ADC steps" in calibration_note


def test_unsigned_samples_are_shifted_into_range(tmp_path):
    with pytest.warns(EcgArchiveWarning, match="-32768 was added"):
        round_trip(Recording([channel([0, 65535], gain=1000)]), tmp_path / "out.edf")


def test_a_gap_beside_the_least_value_takes_the_greatest(tmp_path):
    lead = channel([-32768, 0, 7], gain=1000, gaps=((1, 2),))
    _, reference = round_trip(Recording([lead]), tmp_path / "out.edf")
    assert reference.signals[0].digital.tolist() == [-32768, 32767, 7]


@pytest.mark.parametrize(
    ("name", "leads", "message"),
    [
        ("out.edf", [channel([-40_000, 40_000])], "write BDF"),
        ("out.edf", [channel([-32768, 0, 32767], gaps=((1, 2),))], "write BDF"),
        ("out.bdf", [channel([-(2**24), 2**24])], "write WFDB"),
        ("out.edf", [channel([0, 9], gain=1e-12)], "calibration"),
        ("out.edf", [channel([0]), channel([0], sampling_rate=np.pi)], "each rate separately"),
    ],
)
def test_what_does_not_fit_is_refused(tmp_path, name, leads, message):
    with pytest.raises(FormatError, match=message):
        ecgarchive.write(Recording(leads), tmp_path / name)
    assert not list(tmp_path.iterdir())
