"""A hospital system that makes synthetic ECGs, and uploads each until it is accepted."""

import base64
from dataclasses import replace

import ecgarchive
from ecgarchive.synthetic import synthetic_ecg
from tests.faults.book import Parcel
from tests.faults.rig import LOSSY_TARGET
from tests.faults.stages import LABEL_HEADER

RATE, BLOCK_SAMPLES = 250, 2500
N_SAMPLES = 2 * BLOCK_SAMPLES
_LOSSY = {"target": LOSSY_TARGET, "block_samples": BLOCK_SAMPLES}
_CODECS = ("lossless", "lossless", "beat", "pan-lp")  # the last two keep patient models
_N_PATIENTS, _N_PARTS = 5, 2


class Sender:
    def __init__(self, rig, book, wires, rng):
        self._rig, self._book, self._wires, self._rng = rig, book, wires, rng
        self._hearts = {
            book.new_person().number: synthetic_ecg(120, RATE, seed=rng.randrange(2**16))
            for _ in range(_N_PATIENTS)
        }

    def excerpt(self, number=None):
        """20 s of two leads. A few patients come again and again, each with their own heart."""
        heart = self._hearts.get(number) or self._rng.choice(list(self._hearts.values()))
        first = self._rng.randrange(len(heart.channels[0].samples) - N_SAMPLES)
        cut = [replace(c, samples=c.samples[first : first + N_SAMPLES]) for c in heart.channels]
        return replace(heart, channels=cut, annotations=())

    def parcel(self, kind="ecg", codec=None, way="upload", number=None, signal=None):
        label = f"{kind}{self._book.serial()}"
        number = number or self._rng.choice(list(self._hearts))
        signal = signal or self.excerpt(number)
        folder = self._rig.folder / "sent" / label
        folder.mkdir(parents=True)
        ecgarchive.write(signal, folder / f"{label}.hea")
        codec = codec or self._rng.choice(_CODECS)
        fields = {"patient": number, "codec": codec} | ({} if codec == "lossless" else _LOSSY)
        # The header first: it fits a write buffer, so a full disk shows only as it is closed.
        files = {path.name: path.read_bytes() for path in sorted(folder.iterdir(), reverse=True)}
        self._book.parcels.append(parcel := Parcel(label, signal, files, fields, number, way))
        return parcel

    def upload(self, parcel):
        begun = {}

        def attempt(port):
            reply = self._post(parcel, port, begun)
            parcel.answers.append((reply.status_code, reply.json()["id"]))
            begun.clear()

        self._wires.insist("upload", attempt)
        return parcel

    def _post(self, parcel, port, begun):
        """`begun` holds the ids of resumable uploads by file name, from one try to the next."""

        def call(method, route, headers=(), **options):
            headers = {LABEL_HEADER: parcel.label, **dict(headers)}
            return self._wires.call(port, method, route, "uploader", headers=headers, **options)

        if parcel.way != "parts":
            files = [("files", file) for file in parcel.files.items()]
            return call("POST", "recordings/", files=files, data=parcel.fields)
        part_bytes = max(map(len, parcel.files.values())) // _N_PARTS + 1
        for name, content in parcel.files.items():
            if name not in begun:
                metadata = f"filename {base64.b64encode(name.encode()).decode()}"
                about = {"Upload-Length": str(len(content)), "Upload-Metadata": metadata}
                begun[name] = call("POST", "uploads/", about).json()["id"]
            route = f"uploads/{begun[name]}/"
            for at in range(call("GET", route).json()["received_bytes"], len(content), part_bytes):
                part = {"Upload-Offset": str(at), "Content-Type": "application/offset+octet-stream"}
                call("PATCH", route, part, data=content[at : at + part_bytes])
        ids = [("uploads", (None, id)) for id in begun.values()]
        return call("POST", "recordings/", files=ids, data=parcel.fields)
