"""A damaged file is refused with our own error, or else it is read and can be stored whole."""

import io
import json
import re
import shutil
import tempfile
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from functools import partial
from itertools import count, islice
from pathlib import Path

import pytest

import ecgarchive
from ecgarchive import EcgArchiveError, Recording
from ecgarchive.cli.output import reports
from ecgarchive.container import Container, make_plan, verify
from ecgarchive.errors import FormatError, SelectionError, TargetError
from ecgarchive.formats import FORMATS, open_recording, pack, verify_originals
from ecgarchive.formats.grouping import group_files
from ecgarchive.formats.rebuilding.lossy_originals import write_lossy_originals
from ecgarchive.formats.rebuilding.supplements import make_supplement
from ecgarchive.recording import Span
from ecgarchive.source import Excerpt, stream
from ecgarchive.summary import Analysis, analyse, describe
from tests.formats import carts
from tests.formats import test_text_devices as devices
from tests.formats.test_document import encapsulated
from tests.formats.test_edf_reading import edf_bytes, stamps
from tests.formats.test_fhir import bundle, observation
from tests.formats.test_ishne import ishne_bytes
from tests.formats.test_scp import DEFAULT_TABLE, DETAILS, one_lead, scp_bytes
from tests.formats.test_text import LAYOUTS, watch
from tests.formats.whole_record import whole_record
from tests.golden.uploads import WRITERS
from tests.mutation import FACTOR, assert_read_or_refused, mutate_file, pick, survey
from tests.reference import lead

pytestmark = pytest.mark.filterwarnings(
    "ignore::ecgarchive.EcgArchiveWarning",
    "ignore:overflow encountered in multiply",  # an error in µV is infinite if a step is 1e308
)

N_MUTANTS = 40
STORED_ONE_IN = N_MUTANTS if FACTOR == 1 else 3
MOST_STORED_SAMPLES = 2**20  # a mutant may rightly have a gap of days
EXTENSIONS = [each.extensions[0] for each in FORMATS if each.write]


def holding(content, name="r"):
    def write(folder):
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())

    return write


def exported(extension, folder):
    record = whole_record(["I", "II"], 40)
    beats = replace(record.median_beats, channels=record.channels)
    ecgarchive.write(replace(record, median_beats=beats), folder / f"r{extension}")


def report_beside_a_recording(folder):
    encapsulated(folder / "report.dcm")
    (folder / "r.edf").write_bytes(edf_bytes(patient="P-1 F X Test"))


def wfdb_in_frames(folder):
    header = "r 2 250 4 8:26:04 26/10/1994\nr.dat 212x2:1+2 200(3)/mV 12 0 1 0 0 I\nr.dat 212 9\n"
    (folder / "r.hea").write_text(header)
    (folder / "r.dat").write_bytes(bytes(range(24)))


SCP_BEATS = {4: b"\6\0\0\0\0\0", 5: one_lead()[6], 11: DETAILS[8]}
PARTS = [
    observation() | {"extension": [{"url": "urn:ecgarchive:offset", "valueDecimal": offset}]}
    for offset in (0, 0.008)
]
DEVICES = {
    "polar": devices.polar(),
    "openbci": devices.openbci(),
    "opensignals": devices.opensignals(),
    "biopac": devices.biopac(True),
    "biosppy": devices.biosppy(),
}
FILES = {
    # The golden files' recipes have every kind of region.
    **{name: WRITERS[name] for name in WRITERS.keys() - {"dicom-packings", "two-pieces"}},
    **{
        f"exported{extension}": partial(exported, extension)
        for extension in (".dcm", ".xml", ".json", ".bdf", ".hea", ".csv")
    },
    **{name: holding("\n".join(lines[:16])) for name, lines in DEVICES.items()},
    "clock": holding("Sample rate,360\n" + LAYOUTS["clock"][:700].rpartition("\n")[0]),
    "watch": holding(watch("de", ",")[:500]),
    "tagged": holding("time (s),I (mV) [rate: 4] [gain: 3]\n0,1\n0.25,2\n0.5,\n0.75,1\n"),
    "edf-gaps": holding(edf_bytes([{}, {"size": 2}], stamps(0, 1, 5), kind="EDF+D")),
    "ishne": holding(ishne_bytes()),
    "scp-beats": holding(scp_bytes(one_lead(order=2) | DETAILS | SCP_BEATS)),
    "scp-huffman-beats": holding(scp_bytes(one_lead() | DEFAULT_TABLE | DETAILS | SCP_BEATS)),
    "muse": holding(re.sub(r"CRC32>\d+", "CRC32>0", carts.muse(carts.noise(2, 40)))),
    "schiller": holding(carts.schiller(carts.noise(2, 30), carts.noise(2, 10))),
    "fhir-bundle": holding(json.dumps(bundle(*PARTS))),
    "encapsulated-pdf": lambda folder: encapsulated(folder / "report.dcm"),
    "report-beside-a-recording": report_beside_a_recording,
    "wfdb-frames": wfdb_in_frames,
}
REAL_FILES = [
    "aecg/fda_subject1_0.xml",
    "aecg/hl7_2003_example.xml",
    "dicom/cardio_sample.dcm",
    "dicom/ecgtoolkit_Example.dcm",
    "edf/cardio_sample.edf",
    "muse/easyrecg_1.xml",
    "schiller/schiller_cardio.xml",
    "scp/contec_demo.scp",
    "scp/ecgtoolkit_Example.scp",
    "sierra/129DYPRG.XML",
    "sierra/2020-5-18_15-48-11.xml",
    "wfdb-variants/041s/*",
    "wfdb-variants/flacformats.*",
]


def store(opened, codec, folder):
    """By the archive's steps, after which it drops the upload."""
    pack(opened, sink := io.BytesIO(), make_plan(opened.source, codec), keep_report=True)
    stored = Container(sink.getvalue())
    verify(stored, opened.source)
    verify_originals(stored, opened)
    json.dumps([stored.metadata, stored.quality().to_json()], allow_nan=False)
    with suppress(FormatError):
        make_supplement(stored)
    with suppress(FormatError):
        write_lossy_originals(stored, folder)
    return stored


def use(opened, folder, random):
    stored = store(opened, "lossless", folder)
    with suppress(TargetError):
        store(opened, "beat", folder)
    if stored.channels:
        describe(stored, Analysis.unpack(bytes(analyse(stored))).summary)
    with suppress(FormatError, SelectionError):
        ecgarchive.write(stored, folder / f"export{pick(EXTENSIONS, random)}")


def mutant_reader(originals, tmp_path):
    """A mutant that fails is left in `tmp_path`."""
    n_read = count()

    def read_a_mutant(random):
        contents, folder = dict(originals), Path(tempfile.mkdtemp(dir=tmp_path))
        names = [*contents, *[name for name in contents if name.endswith(".hea")] * 4]
        for _ in range(pick([1, 1, 1, 2, 4], random)):
            name = pick(names, random)
            contents[name] = mutate_file(contents[name], random)
        paths = [folder / name for name in contents]
        for path in paths:
            path.write_bytes(contents[path.name])
        try:
            group_files(paths, paths)
            with open_recording(paths, strict=True) as opened:
                source = opened.source
                source.read([Span(k, max(0, n - 5000), n) for k, n in enumerate(source.lengths)])
                list(reports.description_lines(reports.description(opened)))
                is_small = sum(source.lengths) <= MOST_STORED_SAMPLES
                if is_small and next(n_read) % STORED_ONE_IN == 0:
                    (out := folder / "out").mkdir()
                    try:
                        use(opened, out, random)
                    except EcgArchiveError as error:
                        raise AssertionError(f"It was read, and then: {error}") from error
        except EcgArchiveError:
            shutil.rmtree(folder)
            raise
        shutil.rmtree(folder)

    return read_a_mutant


@pytest.mark.parametrize("name", sorted(FILES))
def test_a_mutant_of_a_synthetic_file(tmp_path, name):
    FILES[name](tmp_path)
    originals = {path.name: path.read_bytes() for path in sorted(tmp_path.iterdir())}
    assert_read_or_refused(name, N_MUTANTS, mutant_reader(originals, tmp_path))


@pytest.mark.parametrize("pattern", REAL_FILES)
def test_a_mutant_of_a_real_file(tmp_path, data, pattern):
    originals = {path.name: path.read_bytes() for path in sorted(data.glob(pattern))}
    assert survey(pattern, 2, mutant_reader(originals, tmp_path)).total() == 2 * FACTOR


@pytest.mark.parametrize("which", ["rhythm", "median beats"])
def test_a_rate_that_makes_a_few_samples_last_for_ages_is_refused(tmp_path, which):
    exported(".json", tmp_path)
    parts = (tmp_path / "r.json").read_text().split('"period":2.0')
    at = 1 if which == "median beats" else -1
    text = '"period":1e14'.join('"period":2.0'.join(side) for side in (parts[:at], parts[at:]))
    (tmp_path / "r.json").write_text(text)
    with pytest.raises(FormatError, match=r"claims to last 1\.27e\+05 years"):
        open_recording([tmp_path / "r.json"])


def test_a_rate_beyond_any_recorder_is_refused(tmp_path):
    holding("r 1 1e308 2\nr.dat 16\n", "r.hea")(tmp_path)
    holding(bytes(4), "r.dat")(tmp_path)
    with pytest.raises(FormatError, match="over 1 GHz"):
        open_recording([tmp_path / "r.hea"])


def test_a_slow_channel_that_outlasts_a_fast_one_is_read_in_few_pieces():
    channels = [lead(range(5000), 1e6), lead(range(300), 1e-6)]
    pieces = list(islice(stream(Recording(channels)), 9))
    for channel, parts in zip(channels, zip(*pieces, strict=True), strict=True):
        assert [x for part in parts for x in part.samples] == channel.samples.tolist()


def test_a_start_at_the_end_of_the_calendar(tmp_path):
    late = Recording([lead(range(3000))], datetime(9999, 12, 31, 23, 59, 59))
    assert Excerpt(late, 2).start_time is None
    with pytest.raises(FormatError, match="year 9999"):
        ecgarchive.write(late, tmp_path / "r.xml")
