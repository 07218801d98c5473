"""The dialects of waveform messages, and what is refused."""

import re

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext

from ecgarchive.archive.exchange import peers
from ecgarchive.archive.models import AuditEvent, ReceivedMessage, Site
from ecgarchive.listeners.hl7 import receiving, waveforms
from ecgarchive.listeners.hl7.errors import MessageError
from ecgarchive.listeners.hl7.message import parse
from ecgarchive.listeners.hl7.mllp import Frame
from tests.archive.streams.sender import finish
from tests.listeners.hl7.gateway import (
    MILLIVOLT,
    START,
    channels,
    lead,
    obx,
    oru,
    push,
    ramp,
    recordings,
    stamp,
)
from tests.listeners.hl7.record_system import exchange, register
from tests.mutation import assert_read_or_refused, mutate_hl7, pick

I_CODE = "131329^MDC_ECG_ELEC_POTL_I^MDC"
RATE = obx("NM", "0^MDC_ATTR_SAMP_RATE^MDC", "1.1", "500", "264608^MDC_DIM_PER_SEC^MDC")
NAN = float("nan")


def period(value, unit="ms^ms^UCUM"):
    return obx("NM", "67981^MDC_ATTR_TIME_PD_SAMP^MDC", "1.1", value, unit)


def resolution(value, unit=MILLIVOLT, path="1.2"):
    return obx("NM", "67945^MDC_ATTR_SA_MSMT_RES^MDC", path, value, unit)


def read(*segments, time=0):
    return waveforms.read(parse(oru(time, segments).encode()), Site())


# The segments; then the label, whether it is an ECG, the rate, the unit and the physical values.
DIALECTS = {
    "a resolution and an invalid value": (
        lead([-64, 32767, 819], "AVR", 500, "0.001221"),
        ("aVR", True, 500, "mV", [-0.078144, NAN, 0.999999]),
    ),
    "a private code and a period": (
        [obx("NA", "27^^capsule", "1", [-7, 309], "uV^uV^UCUM"), period("3.333333")],
        ("capsule 27", False, 300, "uV", [-7, 309]),
    ),
    "a period that is no whole rate": (
        [obx("NA", "131330^^MDC", "1", [1], "266419^^MDC"), period("16")],
        ("II", True, 62.5, "uV", [1]),
    ),
    "the scale in the unit": (
        [obx("NA", I_CODE, "1", [-1024, 4096], "10.mV/4096^10.mV/4096^UCUM"), RATE],
        ("I", True, 500, "mV", [-2.5, 10]),
    ),
    "decimals, and the rate in the name": (
        [obx("NA", "ECG_WAV^Monitor/ECG_II@100", "", "0.12^^-1.0625^1e-2^", "mV")],
        ("II", True, 100, "mV", [0.12, NAN, -1.0625, 0.01]),
    ),
    "a name that contradicts its number": (
        [obx("NA", "131330^MDC_PULS_OXIM_PLETH^MDC", "1", [3], "266418^MDC_DIM_PERCENT"), RATE],
        ("PULS_OXIM_PLETH", False, 500, "%", [3]),
    ),
    "no unit": ([obx("NA", I_CODE, "1", [3]), RATE], ("I", True, 500, "", [3])),
    "attributes for all, and several invalid values": (
        [
            obx("NM", "68320^^MDC", "9.1", "240", "s^s^UCUM"),
            obx("NA", I_CODE, "1", [-32768, 100, -32766], "uV^uV^UCUM"),
            obx("NM", "197376^MDC_EVT_DATA_INVALID^MDC", "1.2.1", "-32768"),
            obx("NM", "197378^MDC_EVT_DATA_MISSING^MDC", "1.2.2", "-32766"),
            resolution("2.44", "uV"),
        ],
        ("I", True, 240, "uV", [NAN, 244, NAN]),
    ),
}


@pytest.mark.parametrize("name", DIALECTS)
def test_a_dialect_is_read(name):
    segments, (*described, values) = DIALECTS[name]
    [(channel, _, start)] = read(*segments)
    assert [channel.label, channel.is_ecg, channel.sampling_rate, channel.unit] == described
    assert channel.physical().tolist() == pytest.approx(values, rel=1e-12, nan_ok=True)
    assert start == START


def test_flags_and_milliseconds_without_a_point_are_read():
    [wave] = read(*lead([1], f8="DEMO"), time="20240301200000250+0800")
    assert wave.channel.status == ("test data",)
    assert (wave.start - START).total_seconds() == 0.25


WAVE = obx("NA", I_CODE, "1", [1, 2], "mV")
FAULTS = [
    ([WAVE], "no sampling rate"),
    ([WAVE, period("2", "")], "positive time"),
    ([WAVE, RATE, period("4")], "two different"),
    ([WAVE, RATE, RATE.replace("500", "250")], "more than one rate"),
    ([WAVE, RATE.replace("PER_SEC", "PER_MIN")], "not in Hz"),
    ([WAVE, RATE, resolution("0")], "is 0"),
    ([WAVE, RATE, resolution("2", path="7.2")], "does not extend"),
    ([WAVE.replace("mV", "mV/200"), RATE, resolution("0.01")], "different scales"),
    ([WAVE.replace("1^2", "1^2~3^4"), RATE], "one row of numbers"),
    ([WAVE.replace("1^2", "1^nan"), RATE], "one row of numbers"),
    ([WAVE.replace("1^2", "0.1200000047683"), RATE], "too many digits"),
    ([WAVE.replace("1^2", "1e999"), RATE], "too many digits"),
    (lead([1], f11="W"), "withdraws"),
]


@pytest.mark.parametrize(("segments", "reason"), FAULTS)
def test_nothing_is_guessed(segments, reason):
    with pytest.raises(MessageError, match=reason):
        read(*segments)


def test_the_published_template_is_stored_with_its_three_rates(hospital, samples):
    register("SendingApplication")
    template = samples["HL7-waveform-tmpl"].decode().replace("|NE|AL|", "|||")
    sent = {
        "ECG1": [n / 200 for n in range(-250, 250)],
        "SAT": [n / 2 for n in range(100)],
        "ABP": ramp(0, 250),
    }
    for second in (0, 1):
        fill = {"START_TIME": stamp(second), "END_TIME": stamp(second + 1)}
        for name, values in sent.items():
            half = values[second * len(values) // 2 :][: len(values) // 2]
            fill |= {f"SAMPLES_{name}": "^".join(map(str, half)), f"RATE_{name}": str(len(half))}
        text = re.sub(r"<(\w+)>", lambda found, fill=fill: fill.get(found[1], "0"), template)
        assert exchange(text)["MSA.F1"] == "AA"
    [recording] = recordings()
    hospital.post(f"streams/{recording.pk}/close/", "admin")
    finish(hospital)
    recording.refresh_from_db()
    assert (recording.status, recording.location) == ("stored", "ICU 2 23")
    assert (recording.patient.number, recording.patient.name) == ("010101-2425", "Doe^John")
    stored = channels(hospital, recording)
    assert [(each["unit"], each["sampling_rate"]) for each in stored] == [
        ("mV", 250),
        ("%", 50),
        ("mmHg", 125),
    ]
    assert [[n / each["gain"] for n in each["samples"]] for each in stored] == list(sent.values())


def test_only_waveforms_are_claimed_as_archived(ehr):
    pulse = [obx("NM", "147842^MDC_ECG_HEART_RATE^MDC", "2", "60")]
    assert "no waveform" in push(0, pulse, expect="AR")
    assert "no sampling rate" in push(0, lead([1]), [WAVE.replace("|1|1^", "|5|1^")], expect="AE")
    assert "more than 256" in push(0, lead([1]), ["OBX||NA"] * 256, expect="AE")
    assert "to the second" in push("202403011200", lead([1]), expect="AE")
    assert not recordings()
    assert push(0, lead([1]), pulse) == "Only the waveforms are archived."


def test_a_message_that_follows_the_last_leaves_no_row_but_its_piece(ehr):
    for second in (0, 1):
        push(second, lead(ramp(0, 100)))
    n_events = AuditEvent.objects.count()
    with CaptureQueriesContext(connection) as queries:
        assert push(2, lead(ramp(0, 100))) == ""
    assert len([each for each in queries if "SAVEPOINT" not in each["sql"]]) <= 9
    assert (AuditEvent.objects.count(), ReceivedMessage.objects.count()) == (n_events, 0)


def test_a_removed_gateway_is_refused_on_its_open_connection(ehr, monkeypatch):
    conversation = receiving.Conversation("127.0.0.1")

    def answer(second, **options):
        return conversation.answer(Frame(oru(second, lead([1]), **options).encode()))

    assert b"MSA|AA" in answer(0)
    assert b"MSA|AR" in answer(1, sender="OTHER")
    ehr.delete()
    monkeypatch.setattr(peers, "RECOGNISED_FOR_S", 0)
    assert b"MSA|AR" in answer(2)


def test_mutants_are_read_or_refused_with_our_own_error():
    originals = [oru(0, segments).encode() for segments, _ in DIALECTS.values()]

    def read_a_mutant(random):
        waveforms.read(parse(mutate_hl7(pick(originals, random), random)), Site())

    assert_read_or_refused("dialects", 1000, read_a_mutant)
