"""Peak memory for opening the largest and the most hostile DICOM and FHIR files, all synthetic.

Each is opened in a process of its own. It needs Linux and 3 GB of disk.
"""

import struct
import subprocess
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

from tests.formats.dicom_files import ecg, group, save

_MOST_MB = 1000
_FULL = 2**28 - 2**12
_OPEN = """
import re, sys
from pathlib import Path
from ecgarchive.errors import FormatError
from ecgarchive.formats import open_recording
try:
    with open_recording([Path(sys.argv[1])]) as opened:
        outcome = f"{sum(opened.source.lengths):,} samples"
except FormatError:
    outcome = "refused"
print(re.search(r"VmHWM:\\s*(\\d+)", Path("/proc/self/status").read_text())[1], outcome)
"""
_SAMPLED = (
    b'{"resourceType":"Observation","code":{"text":"II"},"valueSampledData":'
    b'{"origin":{"value":0,"unit":"uV"},"period":2,"dimensions":1,"data":"'
)


def _repeated(piece: bytes, n_bytes: int) -> Iterator[bytes]:
    n_blocks, n_left = divmod(n_bytes // len(piece), 2**14)
    yield from (piece * 2**14 for _ in range(n_blocks))
    yield piece * n_left


def _fhir(word: bytes, n_sample_bytes: int, listed: bytes, n_listed: int) -> Callable[[Path], None]:
    def write(path: Path) -> None:
        with path.open("wb") as file:
            file.writelines([_SAMPLED, *_repeated(word, n_sample_bytes), b'1"},"extension":['])
            file.writelines([*_repeated(listed, n_listed * len(listed)), b"{}]}"])

    return write


def _long_dicom(path: Path) -> None:
    """One group with 2 GiB of samples, which the file system need not store."""
    rhythm = group(n_samples=1)
    rhythm.NumberOfWaveformSamples = 2**29
    dataset = ecg(rhythm)
    dataset["WaveformSequence"].is_undefined_length = rhythm.is_undefined_length_sequence_item = (
        True
    )
    whole = save(dataset, path).read_bytes()
    with path.open("wb") as file:
        file.write(whole[:-24] + struct.pack("<I", 2**31))
        file.seek(2**31, 1)
        file.write(whole[-16:])


def _marked_dicom(n_marks: int) -> Callable[[Path], None]:
    def write(path: Path) -> None:
        before, tag, after = save(ecg(), path).read_bytes().partition(b"\0T\0\x01SQ")
        with path.open("wb") as file:
            file.write(before + struct.pack("<HH2s2xi", 0x40, 0xB020, b"SQ", -1))
            for first in range(0, n_marks, 4):
                value = struct.pack("<HH2sH4I", 0x40, 0xA132, b"UL", 16, *range(first, first + 4))
                value += struct.pack("<HH2sH32s", 0x70, 6, b"ST", 32, b"%32d" % first)
                file.write(struct.pack("<HHI", 0xFFFE, 0xE000, len(value)) + value)
            file.write(struct.pack("<HHI", 0xFFFE, 0xE0DD, 0) + tag + after)

    return write


def _deflated_dicom(path: Path) -> None:
    whole = save(ecg(), path, "1.2.840.10008.1.2.1.99").read_bytes()
    deflater = zlib.compressobj(9, wbits=-15)
    with path.open("wb") as file:
        file.write(whole[: 144 + int.from_bytes(whole[140:144], "little")])
        file.writelines(map(deflater.compress, _repeated(bytes(64), 2**30)))
        file.write(deflater.flush())


_MARK = (
    b'{"url":"urn:ecgarchive:annotation","extension":[{"url":"onset_s","valueDecimal":1.5},'
    b'{"url":"code","valueString":"N"},{"url":"annotator","valueString":"atr"}]},'
)
_CASES = {
    "DICOM, 2 GiB of samples": _long_dicom,
    "DICOM, 2,097,152 annotations": _marked_dicom(2**21),
    "DICOM that inflates to 1 GiB": _deflated_dicom,
    "FHIR, 256 MiB of one-digit samples": _fhir(b"1 E ", _FULL, b"{},", 0),
    "FHIR, 256 MiB with 110,000 annotations": _fhir(b"-123 ", _FULL - 2**25, _MARK, 110_000),
    "FHIR, 256 MiB with 950,000 empty objects": _fhir(b"-123 ", _FULL - 2**22, b"{},", 950_000),
    "FHIR, 256 MiB of empty objects": _fhir(b"1 ", 2, b"{},", _FULL // 3),
    "FHIR, 512 MiB": _fhir(b"1 ", 2**29, b"{},", 0),
}


def main() -> list[str]:
    print("| File | Result | Peak memory, MB |\n|---|---|---|")
    peaks_mb = []
    for title, write in _CASES.items():
        with tempfile.TemporaryDirectory() as folder:
            write(path := Path(folder, "file"))
            command = [sys.executable, "-c", _OPEN, str(path)]
            peak_kb, outcome = subprocess.check_output(command, text=True).strip().split(" ", 1)
        peaks_mb.append(int(peak_kb) * 1024 / 1e6)
        print(f"| {title} | {outcome} | {peaks_mb[-1]:.0f} |", flush=True)
    return [f"Opening a file needed over {_MOST_MB} MB."] if max(peaks_mb) > _MOST_MB else []
