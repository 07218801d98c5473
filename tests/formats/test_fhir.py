import json
from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest
from fhir.resources.observation import Observation as ObservationR5
from fhir.resources.R4B.bundle import Bundle
from fhir.resources.R4B.observation import Observation

import ecgarchive
from ecgarchive import Channel, Recording
from ecgarchive.errors import EcgArchiveWarning, FormatError
from ecgarchive.formats import open_recording, original_files
from ecgarchive.recording import Annotation
from tests.formats.text_cases import blob_of

MDC = "urn:iso:std:iso:11073:10101"
METADATA = {
    "format": "fhir",
    "patient": {"number": "MRN-1", "name": "Zoë Test", "birth_date": "1970-01-02", "sex": "F"},
    "device": "Cart 9",
    "comments": ["Synthetic"],
    "statements": ["Sinus rhythm"],
    "measurements": [{"name": "heart_rate", "value": 61, "unit": "/min"}],
}


def observation(when="2024-05-06T08:30:00+02:00", code="131330", **changes):
    sampled = {"origin": {"value": 10, "unit": "µV"}, "period": 2, "factor": 2.5, "dimensions": 1}
    sampled = {k: v for k, v in (sampled | {"data": "1 -2 E 4"} | changes).items() if v is not None}
    return {
        "resourceType": "Observation",
        "status": "final",
        "code": {"text": "ECG"},
        "subject": {"reference": "Patient/7"},
        "effectiveDateTime": when,
        "component": [
            {"code": {"coding": [{"system": MDC, "code": code}]}, "valueSampledData": sampled}
        ],
    }


def bundle(*resources):
    return {"resourceType": "Bundle", "entry": [{"resource": each} for each in resources]}


@pytest.fixture
def read(tmp_path):
    def read(resource, encoding="utf-8", **hints):
        (tmp_path / "ecg").write_text(json.dumps(resource), encoding)
        return ecgarchive.read(tmp_path / "ecg", **hints)

    return read


def recording(duration_s, start_time):
    random = np.random.default_rng(1)
    kinds = [
        {"label": "aVR", "sampling_rate": 360, "gain": 200, "baseline": 1024, "unit": "mV"},
        {"label": "MLII", "sampling_rate": 511.422, "gain": 2963.77, "unit": "uV", "lossy": "x y"},
        {"label": "ABP", "sampling_rate": 62.5, "gain": -0.4, "baseline": 0.3, "unit": ""},
    ]
    channels = [
        Channel(
            samples=random.integers(-(2**31), 2**31, int(duration_s * kind["sampling_rate"])),
            gaps=((3, 9),),
            is_ecg=kind["label"] != "ABP",
            **kind,
        )
        for kind in kinds
    ]
    marks = [Annotation(0.0, "N", channel=0), Annotation(duration_s - 0.5, text="é", duration_s=2)]
    return Recording(channels, start_time, marks, METADATA)


def values_of(sampled):
    data = np.array(sampled.data.replace("E", "nan").split(" "), dtype=float)
    return float(sampled.origin.value) + float(sampled.factor) * data


@pytest.mark.parametrize(
    ("duration_s", "start"),
    [(2, "2024-05-06T08:30:00-04:00"), (2, "2024-05-06T08:30:00"), (2, None), (200, None)],
)
def test_an_export_is_read_back_by_fhir_resources_and_by_us(tmp_path, duration_s, start):
    sent = recording(duration_s, start and datetime.fromisoformat(start))
    (path,) = ecgarchive.write(sent, tmp_path / "ecg.json")
    if duration_s > 100:
        parts = [entry.resource for entry in Bundle.model_validate_json(path.read_bytes()).entry]
    else:
        parts = [Observation.model_validate_json(path.read_bytes())]
    assert "lossy" in parts[-1].note[0].text
    assert parts[0].component[0].code.coding[0].code == "131390"
    with open_recording([path]) as opened:
        back = opened.source
    for index, (channel, again) in enumerate(zip(sent.channels, back.channels, strict=True)):
        pieces = [part.component[index].valueSampledData for part in parts]
        assert max(len(piece.data) for piece in pieces) <= 2**20
        assert float(pieces[0].period) == pytest.approx(1000 / channel.sampling_rate, rel=1e-15)
        found = np.concatenate(list(map(values_of, pieces)))
        np.testing.assert_allclose(found, channel.physical(), rtol=1e-12)
        np.testing.assert_array_equal(again.physical(), channel.physical())
        for name in ("label", "sampling_rate", "gain", "baseline", "unit", "lossy", "is_ecg"):
            assert getattr(again, name) == getattr(channel, name)
    assert (back.start_time, back.annotations) == (sent.start_time, sent.annotations)
    assert {key: back.metadata[key] for key in METADATA} == METADATA


def test_an_export_invents_no_patient_and_is_new_each_time(tmp_path):
    bare = replace(recording(1, None), metadata={})
    first, second = (
        json.loads(ecgarchive.write(bare, tmp_path / "a.json")[0].read_bytes()) for _ in "12"
    )
    assert first["id"] != second["id"]
    assert not {"subject", "contained", "effectiveDateTime"} & set(first)


@pytest.mark.parametrize(
    ("model", "changes"),
    [
        (Observation, {}),
        (ObservationR5, {"period": None, "interval": 0.002, "intervalUnit": "s"}),
        (ObservationR5, {"period": None, "offsets": "0 2 4 6", "intervalUnit": "ms"}),
        (Observation, {"factor": None, "data": "2.5 -5 E 1e1"}),
    ],
)
def test_r4_and_r5_give_origin_plus_factor_times_data(read, model, changes):
    model.model_validate(observation(**changes))
    found = read(observation(**changes), "utf-16")
    (channel,) = found.channels
    assert (channel.label, channel.sampling_rate, channel.unit) == ("II", 500, "uV")
    np.testing.assert_array_equal(channel.physical(), [12.5, 5, np.nan, 20])
    assert "patient" not in found.metadata


@pytest.mark.parametrize(("period", "rate"), [(2.77778, 360), (2.778, 1000 / 2.778), (3, 1000 / 3)])
def test_a_period_is_rounded_only_when_it_can_mean_nothing_else(read, period, rate):
    assert read(observation(period=period)).channels[0].sampling_rate == rate


def test_dimensions_are_interleaved_and_limits_are_missing(read):
    with pytest.warns(EcgArchiveWarning, match="limits of detection"):
        first, second = read(observation(dimensions=2, data="1 2 U 4")).channels
    np.testing.assert_array_equal([first.physical(), second.physical()], [[12.5, np.nan], [15, 20]])


def test_a_bundle_joins_leads_and_stretches(read):
    patient = {"resourceType": "Patient", "id": "7", "identifier": [{"value": "MRN-9"}]}
    later = observation("2024-05-06T06:30:00.012Z", data="8")
    found = read(bundle(later, observation(), observation(code="131331"), patient))
    assert [c.label for c in found.channels] == ["II", "V1"]
    assert (found.lengths, found.channels[0].gaps) == ((7, 4), ((2, 3), (4, 6)))
    assert found.metadata["patient"] == {"number": "MRN-9"}


@pytest.mark.parametrize(
    ("resource", "words"),
    [
        (observation(origin={"value": 0}), "give unit"),
        (observation(period=None), "give sampling_rate"),
        (observation(period=None, interval=2), "intervalUnit"),
        (observation(period=None, offsets="0 2 5 6", intervalUnit="ms"), "do not step evenly"),
        (observation(data="1,5 2"), "should be decimals"),
        (observation(dimensions=3), "4 values for 3 dimensions"),
        (observation(factor=0), "factor other than 0"),
        (observation() | {"status": "entered-in-error"}, "entered-in-error"),
        (observation() | {"modifierExtension": [{}]}, "modifierExtension"),
        (bundle(observation(), observation()), "overlap"),
        (bundle(observation(), observation("2024-06-06T08:30:00Z")), "far apart"),
        (bundle(observation(), observation() | {"subject": {}}), "different subjects"),
        ({"resourceType": "Patient"}, "no Observation"),
    ],
)
def test_refusals(read, resource, words):
    with pytest.raises(FormatError, match=words):
        read(resource)


def test_the_file_comes_back_byte_for_byte(tmp_path):
    (tmp_path / "a.json").write_text(json.dumps(observation(), indent=3))
    with blob_of(tmp_path / "a.json") as container:
        assert b"".join(original_files(container)[0].read()) == (tmp_path / "a.json").read_bytes()


def test_what_is_not_read_is_kept_for_a_lossy_blob(read):
    found = read(observation() | {"encounter": {"reference": "Encounter/3"}})
    rest = found.metadata["fhir"]["without_samples"]
    assert "Encounter/3" in rest
    assert "1 -2 E 4" not in rest


def test_endless_nesting_is_refused(tmp_path):
    (path := tmp_path / "a.json").write_bytes(b"[" * 100_000)
    with pytest.raises(FormatError, match="not valid JSON"):
        open_recording([path], format="fhir")


@pytest.mark.parametrize(
    "slip",
    [
        {"performer": {"reference": "Practitioner/1"}},
        {"identifier": {"value": "1"}},
        {"encounter": "Encounter/3"},
        {"basedOn": {"reference": "ServiceRequest/2"}},
    ],
)
def test_a_slip_in_what_the_first_release_did_not_read_is_only_a_warning(read, slip):
    number = {"system": "urn:oid:2.25.9", "value": "7"}
    with pytest.warns(EcgArchiveWarning, match=f"were not read.*/{next(iter(slip))} should be"):
        found = read(observation() | {"subject": {"identifier": number}} | slip)
    assert found.channels[0].physical()[0] == 12.5
    assert found.metadata["identifiers"] == {"issuer": "urn:oid:2.25.9"}
