"""The recipes of the golden files that hold original files. Those files are synthetic too."""

import base64
import io
import struct
import tempfile
import textwrap
import zipfile
import zlib
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
from pydicom.uid import DeflatedExplicitVRLittleEndian

import ecgarchive
from ecgarchive import Annotation, Recording
from ecgarchive.container import Container, make_plan
from ecgarchive.formats import Opened, open_recording, pack, verify_originals
from ecgarchive.formats.rebuilding.frames import Frames
from ecgarchive.formats.scp.coding import CodedLead
from ecgarchive.synthetic import synthetic_ecg
from tests.formats import carts, test_text_devices
from tests.formats.dicom_files import ordered_ecg, save
from tests.formats.test_edf_stamps import stamped_edf
from tests.formats.test_scp import DEFAULT_TABLE, DETAILS, one_lead, scp_bytes
from tests.formats.whole_record import whole_record
from tests.reference import lead


def stored(write, codec="lossless"):
    """`write` fills a folder, and may itself open what it wrote."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with write(folder) or open_recording(sorted(folder.iterdir()), strict=True) as opened:
            pack(opened, sink := io.BytesIO(), make_plan(opened.source, codec))
            verify_originals(Container(sink.getvalue()), opened)
    return sink.getvalue()


def wfdb_formats(folder):
    """Every sample format, each with a prologue, a skew, a missing sample and an odd tail."""
    lines = []
    for code in (8, 16, 24, 32, 61, 80, 160, 212, 310, 311):
        words = np.random.default_rng(code).integers(0, 2**32, 66, dtype="<u4")
        words &= {310: 0xFFFEFFFE, 311: 0x3FFFFFFF}.get(code, 0xFFFFFFFF)
        words[3] = {16: 0x8000, 32: 2**31, 61: 0x80, 212: 0x800, 310: 0x400, 311: 0x200}.get(
            code, 0
        )
        n_bytes = 63 * {8: 6, 80: 6, 24: 18, 32: 24, 212: 9, 310: 8, 311: 8}.get(code, 12) // 6
        (folder / f"r{code}.dat").write_bytes(b"first" + words.tobytes()[: n_bytes + 3])
        lines += [f"r{code}.dat {code}x2:3+5 200", f"r{code}.dat {code} 200 0 0 17"]
    (folder / "r.hea").write_text("\n".join(["r 20 250 21", *lines, ""]))


def dicom_packings(folder):
    """Those that only DICOM has, one after another in a file."""
    content, channels, regions = b"", [], []
    for dtype in ("u1", "<u2", ">u2", ">i4"):
        low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
        samples = np.append(np.linspace(low, high, 12).astype(np.int64), 9)
        content += b"between"
        regions.append(Frames(len(content), dtype, 13, [(len(channels), 2, 1, 0)], 9))
        content += samples.astype(dtype).tobytes()
        channels.append(lead(np.pad(samples, (2, 0)), label=dtype, gaps=((0, 2), (14, 15))))
    (path := folder / "words").write_bytes(content)
    return Opened(Recording(channels), "dicom", (path,), regions={path: regions})


def edf(folder):
    ecg = synthetic_ecg(3, 100.0, 1, seed=6)
    fast = replace(ecg.channels[0], gaps=((40, 170),))
    slow = lead(np.arange(30), 10.0, label="Resp", is_ecg=False)
    ecgarchive.write(replace(ecg, channels=[fast, slow]), folder / "r.edf")


def edf_with_stamps(folder):
    """Two stretches with trimmed stamps, the first from before the file's start time."""
    times = [*range(-3, 17), *range(40, 60)]
    (folder / "r.edf").write_bytes(stamped_edf([f"{time / 4:+g}" for time in times], "0.25"))


def annotated(folder):
    """Every symbol and every field, with and without a preamble."""
    codes = [*'NLRaVFJASEj/Q~|sT*D"=pB^t+u?![]en@xf()r', "[15]", "[49]"]
    marks = [Annotation(n / 25, code, annotator="atr") for n, code in enumerate(codes)]
    marks += [
        Annotation(2, "+", "(AFIB", channel=1, annotator="atr", subtype=-2, number=3),
        Annotation(2.5, '"', "é", annotator="atr"),
        Annotation(3, '"', "Ωé", annotator="atr"),
        Annotation(3e7, "~", annotator="atr"),
        Annotation(-1, "Z", "odd", annotator="qrs"),
        Annotation(0.123, "N", "even", annotator="qrs"),
    ]
    preamble = ["## time resolution: 1000", "## annotation type definitions", "42 Z own"]
    own = {"nul_ended": ["qrs"], "preambles": {"qrs": [*preamble, "## end of definitions"]}}
    ecg = replace(synthetic_ecg(4, 100.0, seed=7), annotations=marks, metadata={"wfdb": own})
    ecgarchive.write(ecg, folder / "r.hea")


def scp(folder, order, huffman):
    samples = np.cumsum([0, 0, *range(-9, 10), 127, -128, 300, -20000, 40000, -40000, 5])
    source = Recording([lead(samples)])
    data = b"".join(CodedLead(0, 70, 0, 0, order, huffman).rebuild(source))
    bodies = one_lead(data, 4, 3 + len(samples), order) | DETAILS
    (folder / "r.scp").write_bytes(scp_bytes(bodies | (DEFAULT_TABLE if huffman else {})))


def xml(folder, text, encoding="utf-8"):
    (folder / "r.xml").write_bytes(text.encode(encoding))


def aecg(folder, encoding):
    rows = carts.noise(6, 7).tolist()
    digits = "\r\n  ".join(" ".join(map(str, row)) for row in [*rows, [0, -1]])
    later = carts.sequence_set("5\t-6\t7", head="20200304080910.100")
    xml(folder, "\ufeff" + carts.aecg(carts.sequence_set(f"\n {digits} "), later), encoding)


def filled(folder):
    """Its first line is shorter than the others."""
    numbers = " ".join(map(str, [*carts.noise(1, 40)[0], -(2**31), 0, 1]))
    lines = textwrap.wrap(numbers, 14, initial_indent=" " * 8)
    xml(folder, carts.aecg(carts.sequence_set("\r\n\t".join(lines))), "utf-16")


def mixed(folder):
    """Enough for the context-mixing coder: UTF-16, indentation, numbers and a block of Base64."""
    rows = [f"\n  <QRS>\n    <Time>{n * n}</Time><Type n='{n % 3}'/>\n  </QRS>" for n in range(9)]
    matrix = base64.encodebytes(np.random.default_rng(0).integers(0, 9, 520, np.uint8).tobytes())
    more = f"{''.join(rows)}<MeasurementMatrix>\n{matrix.decode()}</MeasurementMatrix><Waveform>"
    xml(folder, carts.muse(carts.noise(2, 71)).replace("<Waveform>", more), "utf-16")


def sierra(folder):
    """Its first lead is noisy enough to fill the table of codes."""
    leads = np.zeros((12, 900), np.int32)
    leads[0] = carts.noise(1, 900, 40)
    leads[1:] = np.arange(900) // np.arange(30, 41)[:, None] - 9
    xml(folder, carts.sierra(leads))


def table(folder):
    samples = synthetic_ecg(2, 100.0, 1, seed=9).channels[0].samples
    rows = [f"{n / 100:.2f};{x / 200:.3f}" for n, x in enumerate(samples)]
    (folder / "é.csv").write_text("\r\n".join(["time (s);II (mV)", *rows]), "utf-8")


def table_styles(folder):
    """Every style of number, with a gap, an odd cell and a skipped line."""
    samples = synthetic_ecg(2, 100.0, 1, seed=12).channels[0].samples.tolist()
    rows = [
        f"'0:{n / 100:05.2f}';{x / 200:8.3f};{x / 200};{x / 200:g};{x / 200:.2E};{x:+}"
        for n, x in enumerate(samples)
    ]
    rows[7], rows[9] = "'0:00.07';;;;;", rows[9].replace(";", "; ") + "\n"
    text = "\r\n".join(["time;I (mV);II (mV);V1 (mV);V2 (mV);V3 (uV)", *rows])
    (folder / "r.csv").write_bytes(text.replace(".", ",").encode("utf-16"))


def table_of_singles(folder):
    samples = synthetic_ecg(2, 100.0, 1, seed=13).channels[0].samples
    values = (samples / 7 + 900).astype(np.float32).tolist()
    (folder / "r.csv").write_text("\n".join(["Rate,100", "II (uV)", *map(str, values)]))


def table_of_a_device(folder):
    """With a counter that starts again, a date, and a dropout."""
    lines = test_text_devices.openbci([*range(200), *range(230, 300)])
    (folder / "r.txt").write_text("\n".join(lines))


def changing_gain(folder):
    (folder / "r.hea").write_text("r/2 1 100 6\na 3\nb 3\n")
    for name, gain in (("a", "200"), ("b", "-250(7)")):
        (folder / f"{name}.hea").write_text(f"{name} 1 100 3\n{name}.dat 16 {gain} 16 0 0 0 0 II\n")
        (folder / f"{name}.dat").write_bytes(struct.pack("<3h", -90, -32768, 32767))


def zipped(folder):
    """Deflated at several efforts, in stored blocks, and not at all."""
    ecg = synthetic_ecg(8, 100.0, 5, seed=10)
    methods = [(zipfile.ZIP_DEFLATED, level) for level in (6, 1, 9, 0)] + [(zipfile.ZIP_STORED, 0)]
    members = [("r.hea", "r 5 100 800\n" + "".join(f"{n}.dat 16\n" for n in range(5)), methods[0])]
    for n, (channel, method) in enumerate(zip(ecg.channels, methods, strict=True)):
        members.append((f"{n}.dat", struct.pack("<800h", *channel.samples), method))
    short_blocks = mock.patch("zlib.compressobj", partial(zlib.compressobj, memLevel=2))
    with short_blocks, zipfile.ZipFile(folder / "r.zip", "w") as archive:
        for name, content, method in [*members, ("notes", "Synthetic.", methods[0])]:
            archive.writestr(zipfile.ZipInfo(f"in/{name}"), content, *method)


def zipped_namesakes(folder):
    with zipfile.ZipFile(folder / "r.zip", "w") as archive:
        for name, content in {
            "r.hea": "r 1 100 200\nr.dat 16\n",
            "r.dat": synthetic_ecg(2, 100.0, 1, seed=11)
            .channels[0]
            .samples.astype("<i2")
            .tobytes(),
            "a/note.txt": "Synthetic.",
            "b/note.txt": "Also synthetic.",
        }.items():
            archive.writestr(zipfile.ZipInfo(name), content)


def with_notes(write, n_lines, folder):
    write(folder)
    (folder / "notes.bin").write_bytes(b"\0\1\2 A synthetic." * n_lines)


def whole_dicom(folder):
    ecgarchive.write(whole_record(["I", "II"], 1500), folder / "r.dcm")


def deflated_dicom(folder):
    save(ordered_ecg(1000), folder / "r.dcm", DeflatedExplicitVRLittleEndian)


WRITERS = {
    "median-beats": whole_dicom,
    "deflated-dicom": deflated_dicom,
    "wfdb-formats": wfdb_formats,
    "dicom-packings": dicom_packings,
    "edf": edf,
    "stamped-frames": edf_with_stamps,
    "mit": annotated,
    "scp-words": partial(scp, order=0, huffman=False),
    "scp-first-differences": partial(scp, order=1, huffman=True),
    "scp-second-differences": partial(scp, order=2, huffman=True),
    "decimal": partial(aecg, encoding="utf-8"),
    "decimal-wide": partial(aecg, encoding="utf-16-be"),
    "decimal-commas": lambda folder: xml(
        folder, carts.cardiosoft(carts.noise(2, 60), carts.noise(2, 30))
    ),
    "filled": filled,
    "mixed": mixed,
    "base64-words": lambda folder: xml(folder, carts.muse(carts.noise(2, 71)), "utf-16"),
    "base64-xli": sierra,
    "whole": table,
    "table": table_styles,
    "table-singles": table_of_singles,
    "table-dropout": table_of_a_device,
    "rescaled-frames": changing_gain,
    "zip": zipped,
    "two-pieces": partial(with_notes, edf, 2**16 - 90),  # they meet among the samples
}
RECIPES = {
    **{f"files-{name}": partial(stored, write) for name, write in WRITERS.items()},
    "files-lossy": partial(stored, partial(with_notes, annotated, 1), "beat"),
    "files-lossy-zip": partial(stored, zipped_namesakes, "beat"),
    "files-lossy-left-out": partial(stored, table, "beat"),
}
