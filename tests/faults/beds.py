"""Live beds: devices that stream over REST, and monitors that send HL7."""

import queue
from datetime import UTC, datetime, timedelta

from tests.faults.book import Stream
from tests.faults.record_system import message, pid, stamp
from tests.faults.sender import N_SAMPLES, RATE

_PIECE_S = 2
_PIECE = _PIECE_S * RATE
_N_PIECES = N_SAMPLES // _PIECE
_BETWEEN_PIECES_S = 0.3  # so that a stream is folded several times while it grows
_STAY = timedelta(minutes=5)
_LEADS = ("II", "V1")


class Beds:
    def __init__(self, book, wires, record_system):
        self._book, self._wires, self._record_system = book, wires, record_system
        self._free = queue.SimpleQueue()
        for number in (1, 2):
            self._free.put((f"ICU^1^{number}", datetime.now(UTC) - timedelta(1), None))

    def stream(self, signal, rng):
        """The pieces go in any order, and one never does."""
        person = self._record_system.admit(self._book.new_person())
        samples = [lead.samples.tolist() for lead in signal.channels]
        stream = Stream(f"stream{self._book.serial()}", person.number, samples, self._open(person))
        self._book.streams.append(stream)
        missing = rng.randrange(1, _N_PIECES - 1)
        for lead in samples:
            lead[missing * _PIECE : (missing + 1) * _PIECE] = [None] * _PIECE
        for n in rng.sample(range(_N_PIECES), _N_PIECES):
            if n != missing:
                piece = {"start_s": n * _PIECE_S, "samples": _cut(samples, n)}
                route = f"streams/{stream.id}/pieces/"
                self._wires.request("POST", route, "uploader", "piece", json=piece)
                self._wires.pause(_BETWEEN_PIECES_S)
        self._wires.request("POST", f"streams/{stream.id}/close/", "uploader", "piece")
        stream.is_closed = True

    def _open(self, person):
        scale = {"sampling_rate": RATE, "gain": 200, "baseline": 0, "unit": "mV"}
        channels = [{"label": label} | scale for label in _LEADS]
        opening = {"patient": person.number, "start_time": None, "channels": channels}

        def attempt(port):
            try:
                return self._wires.call(port, "POST", "streams/", "uploader", json=opening)
            except OSError:
                self._book.n_unanswered_openings += 1
                raise

        return self._wires.insist("opening", attempt).json()["id"]

    def monitor(self, signal, rng):
        """The bed's next patient is admitted afterwards, so the archive must remember who it is.

        Half of the monitors name no patient.
        """
        self._wires.wait_for(lambda: not self._free.empty())
        bed, start, person = self._free.get()
        person = person or self._record_system.admit(self._book.new_person(), bed, start)
        samples = [lead.samples.tolist() for lead in signal.channels]
        self._book.streams.append(Stream(f"monitor{self._book.serial()}", person.number, samples))
        patient = rng.choice([pid(person), "PID|1"])
        for n in range(_N_PIECES):
            at = stamp(start + timedelta(seconds=60 + n * _PIECE_S))
            segments = [patient, f"PV1||I|{bed}", f"OBR|1|||WAVEFORM|||{at}"]
            for label, values in zip(_LEADS, _cut(samples, n), strict=True):
                segments += _waveform(label, values)
            oru = message("MONITOR", "ORU^R01", self._book.serial(), *segments)
            self._wires.send_hl7("waveform", oru)
            self._wires.pause(_BETWEEN_PIECES_S)
        following = self._record_system.admit(self._book.new_person(), bed, start + _STAY)
        self._free.put((bed, start + _STAY, following))


def _cut(samples, n):
    return [lead[n * _PIECE : (n + 1) * _PIECE] for lead in samples]


def _waveform(label, values):
    path = f"1.7.6.{_LEADS.index(label) + 1}"
    return [
        f"OBX|1|NA|0^MDC_ECG_ELEC_POTL_{label}^MDC|{path}|{'^'.join(map(str, values))}",
        f"OBX|1|NM|0^MDC_ATTR_SAMP_RATE^MDC|{path}.1|{RATE}|264640^MDC_DIM_HZ^MDC",
        f"OBX|1|NM|2327^MDC_ATTR_NU_MSMT_RES^MDC|{path}.2|0.005|266418^MDC_DIM_MILLI_VOLT^MDC",
    ]
