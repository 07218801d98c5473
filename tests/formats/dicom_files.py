"""Small synthetic DICOM ECGs, built with pydicom alone."""

import subprocess

import numpy as np
import pydicom
from pydicom.dataset import FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian

from ecgarchive.synthetic import synthetic_ecg
from tests.conftest import require_tool
from tests.formats.carts import TWELVE

RATE = 500
CODES = dict(zip(TWELVE, (1, 2, 61, 62, 63, 64, 3, 4, 5, 6, 7, 8), strict=True))
TRACE = synthetic_ecg(10, RATE, 1).channels[0].samples - 1024


def samples_of(label, n_samples):
    return np.roll(TRACE, 7 * CODES[label])[:n_samples] + CODES[label]


def item(**attributes):
    made = pydicom.Dataset()
    for keyword, value in attributes.items():
        setattr(made, keyword, value)
    return made


def code(value, meaning, scheme="MDC", **more):
    return [item(CodeValue=value, CodingSchemeDesignator=scheme, CodeMeaning=meaning, **more)]


def group(labels=("I", "II"), n_samples=2000, label="RHYTHM", origin="ORIGINAL", **each_channel):
    channels = [
        item(
            ChannelSourceSequence=code(f"2:{CODES[lead]}", f"Lead {lead}"),
            ChannelSensitivity=5,
            ChannelSensitivityUnitsSequence=code("uV", "microvolt", "UCUM"),
            ChannelSensitivityCorrectionFactor=1,
            ChannelBaseline=0,
            ChannelTimeSkew=0,
            WaveformBitsStored=16,
            **each_channel,
        )
        for lead in labels
    ]
    made = item(
        WaveformOriginality=origin,
        NumberOfWaveformChannels=len(labels),
        NumberOfWaveformSamples=n_samples,
        SamplingFrequency=RATE,
        ChannelDefinitionSequence=channels,
        WaveformBitsAllocated=16,
        WaveformSampleInterpretation="SS",
        **({"MultiplexGroupLabel": label} if label else {}),
    )
    frames = np.transpose([samples_of(lead, n_samples) for lead in labels])
    made.add_new("WaveformData", "OW", frames.astype("<i2").tobytes())
    return made


def median_group(labels=("I", "II"), n_samples=400, label="MEDIAN BEAT"):
    return group(labels, n_samples, label, "DERIVED")


def ecg(*groups, annotations=(), **attributes):
    usual = {
        "SpecificCharacterSet": "ISO_IR 192",
        "SOPClassUID": "1.2.840.10008.5.1.4.1.1.9.1.2",
        "SOPInstanceUID": "2.25.1003",
        "AcquisitionDateTime": "20240506083000",
        "Modality": "ECG",
        "PatientName": "Test^Synthetic",
        "PatientID": "T-100",
        "WaveformSequence": list(groups) or [group()],
    }
    made = item(**usual | attributes)
    if annotations:
        made.WaveformAnnotationSequence = list(annotations)
    made.file_meta = FileMetaDataset()
    made.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    return made


def ordered_ecg(n_samples=2000):
    """One with an order, filters, median beats, a statement and a private sequence."""
    filters = {"FilterLowFrequency": 0.5, "FilterHighFrequency": 40, "NotchFilterFrequency": 50}
    made = ecg(
        group(n_samples=n_samples, **filters),
        median_group(),
        annotations=[
            item(ReferencedWaveformChannels=[1, 0], UnformattedTextValue="Sinus rhythm"),
            point("QRS onset", 151, in_group=2),
        ],
        StudyInstanceUID="2.25.1001",
        SeriesInstanceUID="2.25.1002",
        StudyID="S1",
        StudyDate="20240506",
        StudyTime="080000",
        AccessionNumber="ACC-77",
        IssuerOfPatientID="HOSP-A",
        AdmissionID="VISIT-9",
        ReferringPhysicianName="Ref^Synthetic",
        CurrentPatientLocation="Ward 3",
        PatientAge="064Y",
    )
    made.private_block(0x0011, "MAKER", create=True).add_new(1, "SQ", [item(Rows=513)])
    return made


def point(meaning, position, in_group=1, **more):
    return item(
        ReferencedWaveformChannels=[in_group, 0],
        ConceptNameCodeSequence=code("5.10.3-3", meaning, "SCPECG"),
        TemporalRangeType="POINT",
        ReferencedSamplePositions=position,
        **more,
    )


def save(dataset, path, syntax=None):
    if syntax:
        dataset.file_meta.TransferSyntaxUID = syntax
    dataset.save_as(path, enforce_file_format=True)
    return path


def validator_errors(path):
    """What dciodvfy, from Debian's dicom3tools, calls an error."""
    require_tool("dciodvfy", "dicom3tools")
    done = subprocess.run(["dciodvfy", path], capture_output=True, text=True, errors="replace")
    assert "ECG" in done.stderr, done.stderr  # it names the class that it checked against
    return [line for line in done.stderr.splitlines() if line.startswith("Error")]
