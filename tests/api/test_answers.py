"""Real answers against docs/openapi.json. A field that the schema lacks is a failure too."""

import json
from dataclasses import replace

import jsonschema
import pytest
from django.core.files.uploadedfile import SimpleUploadedFile

from ecgarchive.formats import write_recording
from ecgarchive.recording import Annotation
from ecgarchive.synthetic import synthetic_ecg
from tests.conftest import ROOT

OPENAPI = json.loads((ROOT / "docs/openapi.json").read_text())
RECORDING = "recordings/{id}/"
PRESSURE = {"label": "ABP", "unit": "mmHg", "is_ecg": False}


def closed(schema):
    """OpenAPI 3.0 as JSON Schema in which an object has no members but those described."""
    if "$ref" in schema:
        return closed(OPENAPI["components"]["schemas"][schema["$ref"].split("/")[-1]])
    result = dict(schema)
    for key in schema.keys() & {"items", "additionalProperties"}:
        result[key] = closed(schema[key])
    for key in schema.keys() & {"allOf", "oneOf"}:
        result[key] = [closed(each) for each in schema[key]]
    if "properties" in schema:
        result["properties"] = {name: closed(each) for name, each in schema["properties"].items()}
        result["additionalProperties"] = False
    elif not schema.keys() & {"type", "enum", "allOf", "oneOf"}:
        return False  # whatever is there is not described
    return {"anyOf": [{"type": "null"}, result]} if schema.get("nullable") else result


def checked(response, route):
    operation = OPENAPI["paths"][f"/api/v1/{route}"][response.request["REQUEST_METHOD"].lower()]
    assert str(response.status_code) in operation["responses"], response.getvalue()
    described = operation["responses"][str(response.status_code)]["content"]["application/json"]
    answer = json.loads(response.getvalue())
    jsonschema.Draft202012Validator(closed(described["schema"])).validate(answer)
    return answer


@pytest.fixture
def files(hospital, tmp_path):
    """Synthetic: II with a gap over a whole block, a flat I, and a slower, shorter pressure."""
    signal = synthetic_ecg(duration_s=24, sampling_rate=250, n_leads=1, seed=3)
    (lead,) = signal.channels
    channels = [
        replace(lead, gaps=((2400, 5100),)),
        replace(lead, label="I", samples=0 * lead.samples),
        replace(lead, sampling_rate=50, samples=lead.samples[:400], **PRESSURE),
    ]
    marks = [Annotation(0, text="noise", duration_s=1, channel=0), *signal.annotations]
    write_recording(replace(signal, channels=channels, annotations=marks), tmp_path / "a.ecgz")
    return {"a.ecgz": (tmp_path / "a.ecgz").read_bytes()}


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"codec": "beat"},
        {"codec": "spiht", "target": "bit_rate=400"},
        {"codec": "epe", "target": "none", "options": '{"value_bits": 8, "coding": "plain"}'},
    ],
    ids=lambda fields: fields.get("codec", "lossless"),
)
def test_what_is_read_of_a_recording(hospital, files, fields):
    route = hospital.stored(files, **fields)

    def read(part, **query):
        return checked(hospital.get(route + part, **query), RECORDING + part)

    read("")
    assert read("summary/")["heart_rate"]
    assert all(lead["blocks"] for lead in read("quality/")["leads"])
    whole = read("segment/", derived=True)
    assert None in whole["channels"][0]["samples"]
    assert {mark["duration_s"] for mark in whole["annotations"]} == {1, None}
    read("segment/", start=11, duration=2, deidentify=True)


def test_the_summary_of_a_recording_with_no_ecg(hospital):
    pressure = replace(hospital.signal.channels[0], **PRESSURE)
    files = hospital.wfdb_files(replace(hospital.signal, channels=[pressure]), "abp")
    answer = hospital.get(f"{hospital.stored(files)}summary/")
    assert checked(answer, f"{RECORDING}summary/")["heart_rate"] is None


def test_comparisons_with_a_codec_that_refuses(hospital, files):
    asked = {"codecs": "spiht,pan-vq", "target": "bit_rate=400"}
    parts = [SimpleUploadedFile(*file) for file in files.items()]
    for answer in (
        checked(hospital.get(f"{hospital.stored(files)}compare/", **asked), f"{RECORDING}compare/"),
        checked(hospital.post("compare/", files=parts, **asked), "compare/"),
    ):
        assert [bool(row["refused"]) for row in answer["results"]] == [False, True]


def test_what_an_admin_lists(hospital):
    hospital.stored()
    named = replace(hospital.signal, metadata={"patient": {"number": "OTHER"}})
    write_recording(named, hospital.folder / "held.ecgz")
    held = hospital.accepted({"held.ecgz": (hospital.folder / "held.ecgz").read_bytes()})
    assert hospital.status(held) == "held"
    for by in ("site", "codec", "day", "month", "patient"):
        answer = hospital.get("savings/breakdown/", "admin", by=by)
        assert by in checked(answer, "savings/breakdown/")["results"][0]
    for name in ("recordings", "patients", "codecs", "savings", "queue", "integrity", "users"):
        checked(hospital.get(f"{name}/", "admin"), f"{name}/")
    checked(hospital.get("sites/north/policy/", "admin"), "sites/{site}/policy/")


@pytest.mark.parametrize(
    ("change", "fault"),
    [({"novel": 1}, "'novel' was unexpected"), ({"peak_uv": "7"}, "'7' is not")],
)
def test_a_new_or_retyped_field_would_be_noticed(hospital, change, fault):
    answer = checked(hospital.get(f"{hospital.stored()}quality/"), f"{RECORDING}quality/")
    answer["leads"][1]["blocks"][0] |= change
    with pytest.raises(jsonschema.ValidationError, match=fault):
        jsonschema.validate(answer, closed({"$ref": "QualityReport"}))
