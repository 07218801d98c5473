"""Read the waveforms that a monitor's gateway sends in ORU^R01, and pass them to its bed."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from ecgarchive.archive.models import Peer, Site
from ecgarchive.archive.monitors import feeding
from ecgarchive.archive.monitors.placing import Wave
from ecgarchive.archive.patients.identity import Identity
from ecgarchive.formats import leads
from ecgarchive.listeners.hl7 import adt, scales, values
from ecgarchive.listeners.hl7.errors import Code, MessageError, RejectedError
from ecgarchive.listeners.hl7.message import Field, Message, Segment
from ecgarchive.recording import (
    INVALID,
    MICROVOLTS_PER_UNIT,
    QUESTIONABLE,
    SAMPLE_MAX,
    TEST_DATA,
    Channel,
    gaps_of,
)

Floats = NDArray[np.float64]

_MAX_WAVES, _MAX_LABEL, _MAX_DECIMALS = 256, 60, 9
_SECOND_DIGITS = 14
_RATE, _PERIOD, _RESOLUTION, _NO_SAMPLE = "rate", "period", "resolution", "no sample"
_ATTRIBUTES = {
    **dict.fromkeys(("MDC_ATTR_SAMP_RATE", "MDC_ATTR_SAMPLE_RATE", "68320"), _RATE),
    **dict.fromkeys(("MDC_ATTR_TIME_PD_SAMP", "67981"), _PERIOD),
    **dict.fromkeys(("MDC_ATTR_NU_MSMT_RES", "MDC_ATTR_SA_MSMT_RES"), _RESOLUTION),
    **dict.fromkeys(("2327", "67863", "67945"), _RESOLUTION),
    **dict.fromkeys(("MDC_EVT_INOP", "MDC_EVT_DATA_INVALID", "MDC_EVT_DATA_MISSING"), _NO_SAMPLE),
    **dict.fromkeys(("262196", "197376", "197378"), _NO_SAMPLE),
}
_FLAGS = {"INV": INVALID, "QUES": QUESTIONABLE, "TEST": TEST_DATA, "DEMO": TEST_DATA}
_DESCRIBING = ("MDC_ATTR_", "MDC_EVT_", "MDC_DEV_")
_WITHDRAWN = ("D", "W")
_FIRST_LEAD_CODE = 131328  # of ISO/IEEE 11073, to which a lead's number is added
_LEAD_NAME = re.compile(r"(?:MDC_ECG_(?:ELEC_POTL|LEAD)|ECG)[ _](.+)", re.IGNORECASE)
_NOT_IN_NUMBERS = str.maketrans("", "", "0123456789+-.eE ")
_NO_SAMPLES = "A waveform's OBX-5 is not one row of numbers."


@dataclass
class _Observation:
    """An OBX of samples, with the OBXs that describe it."""

    obx: Segment
    attributes: dict[str, list[Segment]] = field(default_factory=dict)

    def attribute(self, kind: str) -> Segment | None:
        stated = self.attributes.get(kind, [])
        if any(each.fields[5:7] != stated[0].fields[5:7] for each in stated):
            raise MessageError(f"A waveform has more than one {kind}.")
        return stated[0] if stated else None


def receive(peer: Peer, message: Message) -> str:
    """Keep every waveform of a message, or none."""
    if len(list(message.all("PID"))) > 1 or len(list(message.all("PV1"))) > 1:
        raise MessageError("Send each bed in a message of its own.", Code.SEGMENT_SEQUENCE_ERROR)
    waves = read(message, peer.site)
    if not waves:
        raise RejectedError(
            "The message has no waveform (an OBX of type NA), and no other result is archived.",
            Code.UNSUPPORTED_MESSAGE_TYPE,
        )
    bed = adt.bed_in(message.first("PV1")[3])
    origin = feeding.Origin(peer, _device(message), bed, _patient(message, peer.site))
    note = feeding.feed(origin, waves, message.header[10].text())
    has_others = any(
        obx[2].raw != "NA" and obx[5].raw and not any(term in obx[3].raw for term in _DESCRIBING)
        for obx in message.all("OBX")
    )
    return note or ("Only the waveforms are archived." if has_others else "")


def _device(message: Message) -> tuple[str, ...]:
    first = next(filter(_has_samples, message.all("OBX")))
    return message.header[3].raw, message.header[4].raw, first[18].text()


def _patient(message: Message, site: Site) -> Identity:
    """A monitor's PID is often empty or mistyped, which is no reason to lose the samples."""
    pid, number, issuer, born = message.first("PID"), "", "", None
    with suppress(MessageError):
        born = values.birth_date(pid[7])
    with suppress(MessageError):
        number, issuer = values.record_number(pid, 3, site)
    return Identity(
        number, adt.name_in(pid[5]), born.isoformat() if born else "", adt.sex_in(pid[8]), issuer
    )


def read(message: Message, site: Site) -> list[Wave]:
    if sum(obx[2].text() == "NA" for obx in message.all("OBX")) > _MAX_WAVES:
        raise MessageError(f"The message has more than {_MAX_WAVES} waveforms.")
    n_waves = sum(map(_has_samples, message.all("OBX")))
    waves = [
        Wave(*_channel(each), _start(each.obx, group.header, message, site))
        for group in (message.groups("OBR") if n_waves else ())
        for each in _observations(list(group.all("OBX")))
    ]
    if len(waves) < n_waves:
        raise MessageError("A waveform comes before its OBR.", Code.SEGMENT_SEQUENCE_ERROR)
    return waves


def _has_samples(obx: Segment) -> bool:
    samples = obx[5]
    return obx[2].text() == "NA" and bool(samples.raw.strip()) and not samples.is_null


def _observations(segments: Sequence[Segment]) -> list[_Observation]:
    """An attribute extends its waveform's OBX-4. Any other before the first holds for all."""
    found = {n: _Observation(obx) for n, obx in enumerate(segments) if obx[2].text() == "NA"}
    paths = {n: each.obx[4].text() + "." for n, each in found.items()}
    shared: dict[str, list[Segment]] = {}
    for place, obx in enumerate(segments):
        if place in found or not (kind := _ATTRIBUTES.get(_name_of(obx[3]))):
            continue
        path, earlier = obx[4].text(), [n for n in found if n < place]
        nearest_first = (*earlier[::-1], *(n for n in found if n > place))
        owners: Iterator[int] = (n for n in nearest_first if f"{path}.".startswith(paths[n]))
        if (owner := next(owners, None)) is not None:
            found[owner].attributes.setdefault(kind, []).append(obx)
        elif not earlier:
            shared.setdefault(kind, []).append(obx)
        elif kind == _RESOLUTION:  # Passing over it would give its waveform a wrong scale.
            raise MessageError("A resolution's OBX-4 does not extend that of any waveform.")
    for each in found.values():
        each.attributes = shared | each.attributes
    return [each for each in found.values() if _has_samples(each.obx)]


def _name_of(code: Field) -> str:
    """Return a term's name in ISO/IEEE 11073, or else its number there. A private one has none."""
    number, name = code.text(1).upper(), code.text(2).upper()
    if name.startswith("MDC_"):
        return name
    return number if number.startswith("MDC_") or code.text(3).upper() == "MDC" else ""


def _channel(observation: _Observation) -> tuple[Channel, int]:
    """Return the samples as whole numbers, and the decimal places that this has taken."""
    obx = observation.obx
    if obx[11].text().upper() in _WITHDRAWN:
        raise MessageError("OBX-11 withdraws a waveform. Ask an admin to delete its recording.")
    label, lead, rate_in_name = _label(obx[3])
    rate, period = map(observation.attribute, (_RATE, _PERIOD))
    scale = scales.scale_of(obx, observation.attribute(_RESOLUTION))
    numbers = _numbers(obx[5])
    missing = np.isnan(numbers)
    for each in observation.attributes.get(_NO_SAMPLE, ()):
        if text := each[5].text():
            missing |= numbers == float(scales.number(text, "invalid value"))
    numbers[missing] = 0
    # A flat second must not leave a recording with steps too coarse for the next.
    step_uv = 1 if scale.is_stated else MICROVOLTS_PER_UNIT.get(scale.unit, 1)
    samples, decimals = _whole(numbers, max(0, round(np.log10(step_uv))))
    flags = {_FLAGS.get(each.text().upper()) for each in obx[8].repetitions()}
    described = leads.describe_channel(
        label,
        0,
        unit=scale.unit,
        lead=lead,
        sampling_rate=scales.rate_of(rate, period, rate_in_name),
        gain=float(10**decimals / scale.step),
        status=tuple(filter(None, flags)),
    )
    return described.with_samples(samples, gaps_of(missing)), decimals


def _label(code: Field) -> tuple[str, str | None, str]:
    """Return a waveform's name, its lead if it names a standard one, and any rate after an @."""
    term = _name_of(code)
    name, _, rate = code.text(2).partition("@")
    name = name.rpartition("/")[2] if rate else name  # which begins with the device
    name = name or " ".join(filter(None, (code.text(3), code.text(1))))
    if term.startswith("MDC_"):
        name = term
    lead = None
    if found := _LEAD_NAME.fullmatch(name):
        lead = leads.normalise_label(found[1])
    elif term.isascii() and term.isdecimal() and len(term) < 10:
        lead = leads.LEAD_BY_CODE.get(int(term) - _FIRST_LEAD_CODE)
    label = values.plain(name.removeprefix("MDC_"))[:_MAX_LABEL]
    return label, lead if lead in leads.LEAD_BY_CODE.values() else None, rate


def _numbers(samples: Field) -> Floats:
    """An empty component is NaN. One delimiter at the end only closes the list."""
    mark = samples.syntax.component
    if samples.raw.translate(_NOT_IN_NUMBERS).strip(mark):
        raise MessageError(_NO_SAMPLES)
    parts = samples.raw.removesuffix(mark).split(mark)
    try:
        return np.array([each or "nan" for each in parts] if "" in parts else parts, np.float64)
    except ValueError:
        raise MessageError(_NO_SAMPLES) from None


def _whole(numbers: Floats, fewest_decimals: int) -> tuple[NDArray[np.int32], int]:
    largest = float(np.abs(numbers).max())
    for decimals in range(fewest_decimals, _MAX_DECIMALS + 1):
        if largest * 10**decimals > SAMPLE_MAX:
            break
        whole = np.rint(numbers * 10**decimals)
        if np.array_equal(whole / 10**decimals, numbers):
            return whole.astype(np.int32), decimals
    raise MessageError("A waveform's samples have too many digits to be kept exactly in 32 bits.")


def _start(obx: Segment, obr: Segment, message: Message, site: Site) -> datetime:
    """OBR-7 counts before an OBX-14 that marks the end of the span."""
    own = values.written_time(obx[14], "OBX-14") if obx[14].raw != obr[8].raw else None
    found = own or values.written_time(obr[7], "OBR-7")
    if not found or found[1] < _SECOND_DIGITS:
        raise MessageError(
            "Neither OBX-14 nor OBR-7 gives a waveform's start to the second.",
            Code.REQUIRED_FIELD_MISSING,
        )
    return values.instant(found[0], message, site)
