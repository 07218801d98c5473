import copy
from datetime import datetime

import numpy as np
import pydicom
import pydicom.examples
import pytest

import ecgarchive
from ecgarchive.errors import FormatError

EXAMPLE = pydicom.examples.get_path("waveform")
TWELVE = ["I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6"]


@pytest.fixture
def dataset():
    return pydicom.dcmread(EXAMPLE)


@pytest.fixture
def reread(dataset, tmp_path):
    def save_and_read():
        dataset.save_as(tmp_path / "ecg")
        return ecgarchive.read(tmp_path / "ecg")

    return save_and_read


def assert_same_as_pydicom(read, dataset):
    assert [channel.label for channel in read.channels] == TWELVE
    ours = np.transpose([channel.physical() for channel in read.channels])
    np.testing.assert_allclose(ours, dataset.waveform_array(0), atol=1e-9)


def test_the_rhythm_strip_is_read_with_what_describes_it(dataset):
    read = ecgarchive.read(EXAMPLE)
    assert_same_as_pydicom(read, dataset)
    assert read.start_time == datetime(2013, 1, 25, 10, 59, 19)
    assert read.metadata["patient"]["number"] == dataset.PatientID
    assert "RITMO SINUSALE" in read.metadata["statements"]
    assert {"name": "qt_interval", "value": 368, "unit": "ms"} in read.metadata["measurements"]
    assert (read.annotations[-1].text, read.annotations[-1].onset_s) == ("T Offset", 9.696)


@pytest.mark.parametrize("name", ["cardio_sample.dcm", "ecgtoolkit_Example.dcm"])
def test_real_files_read_as_the_reference_reads_them(data, name):
    path = data / "dicom" / name
    assert_same_as_pydicom(ecgarchive.read(path), pydicom.dcmread(path))


def test_baseline_is_added_after_scaling_and_leads_go_by_code(dataset, reread):
    first = dataset.WaveformSequence[0].ChannelDefinitionSequence[0]
    first.ChannelBaseline, first.ChannelSensitivityCorrectionFactor = 33, 1.1
    first.ChannelLabel = "DI\0\0"
    read = reread()
    raw = np.frombuffer(dataset.WaveformSequence[0].WaveformData, "<i2")[::12]
    np.testing.assert_allclose(read.channels[0].physical(), raw * 1.25 * 1.1 + 33, atol=1e-9)
    assert (read.channels[0].label, read.channels[0].source_label) == ("I", "DI")


@pytest.mark.parametrize(("padding", "gaps"), [(b"\0\x80", ((0, 2),)), (b"\0\0", ())])
def test_padding_is_missing_unless_it_is_zero(dataset, reread, padding, gaps):
    rhythm = dataset.WaveformSequence[0]
    rhythm.add_new("WaveformPaddingValue", "OW", padding)
    rhythm.WaveformData = padding * 24 + rhythm.WaveformData[48:]
    assert {channel.gaps for channel in reread().channels} == {gaps}


def test_the_median_beat_is_passed_over_wherever_it_stands(dataset, reread):
    dataset.WaveformSequence = list(dataset.WaveformSequence)[::-1]
    assert reread().lengths == (10_000,) * 12


def test_a_later_group_begins_with_a_gap(dataset, reread):
    dataset.WaveformSequence.append(copy.deepcopy(dataset.WaveformSequence[0]))
    dataset.WaveformSequence[2].MultiplexGroupTimeOffset = 2500
    channels = reread().channels
    assert channels[12].gaps == ((0, 2500),)
    np.testing.assert_array_equal(channels[12].samples[2500:], channels[0].samples)


def test_a_deflated_file_reads_the_same(dataset, reread):
    dataset.file_meta.TransferSyntaxUID = pydicom.uid.DeflatedExplicitVRLittleEndian
    assert_same_as_pydicom(reread(), dataset)


def test_an_invalid_patient_detail_is_not_logged(tmp_path, caplog):
    with pydicom.config.disable_value_validation():
        dataset = pydicom.dcmread(EXAMPLE)
        dataset.PatientID = "7" * 80
        dataset.save_as(tmp_path / "ecg")
    assert ecgarchive.read(tmp_path / "ecg").metadata["patient"]["number"] == "7" * 80
    assert not caplog.records


def test_no_waveform_is_said_so(dataset, reread):
    del dataset.WaveformSequence
    with pytest.raises(FormatError, match="no waveform"):
        reread()


def test_short_data_is_refused(dataset, reread):
    dataset.WaveformSequence[0].NumberOfWaveformSamples = 10_001
    with pytest.raises(FormatError, match="expected 240024 bytes, found 240000"):
        reread()


@pytest.mark.parametrize("sop_class", ["9.1.2", "9.1.3", "9.2.1", "9.3.1", "9.7.4"])
def test_any_class_gives_its_ecg_beside_its_other_signals(dataset, reread, sop_class):
    dataset.SOPClassUID = f"1.2.840.10008.5.1.4.1.1.{sop_class}"
    pressure, unnamed, *_ = dataset.WaveformSequence[0].ChannelDefinitionSequence
    pressure.ChannelSourceSequence[0].CodeValue = "128446002"
    pressure.ChannelSourceSequence[0].CodeMeaning = "Arterial pressure waveform"
    pressure.ChannelSensitivityUnitsSequence[0].CodeValue = "mm[Hg]"
    unnamed.ChannelSourceSequence[0].CodeValue = "2:0"
    unnamed.ChannelSourceSequence[0].CodeMeaning = "Unspecified"
    assert [channel.is_ecg for channel in reread().channels] == [False] + [True] * 11


def test_a_derived_ecg_is_not_lost_behind_an_original_pressure(dataset, reread):
    pressures = copy.deepcopy(dataset.WaveformSequence[0])
    for item in pressures.ChannelDefinitionSequence:
        item.ChannelSourceSequence[0].CodeValue = "128446002"
        item.ChannelSensitivityUnitsSequence[0].CodeValue = "mm[Hg]"
    dataset.WaveformSequence[0].WaveformOriginality = "DERIVED"
    dataset.WaveformSequence.append(pressures)
    assert [channel.is_ecg for channel in reread().channels] == [True] * 12 + [False] * 12


def test_an_anonymisers_placeholders_are_no_patient(dataset, reread):
    dataset.PatientID, dataset.PatientName = "XXXX", "Anonymous"
    assert not {"number", "name"} & reread().metadata["patient"].keys()
