from datetime import datetime

import numpy as np
import pytest
import soundfile
import wfdb

import ecgarchive
from ecgarchive.container import make_plan
from ecgarchive.errors import EcgArchiveWarning, FormatError, TargetError
from ecgarchive.formats import open_recording, original_files
from ecgarchive.recording import Span
from ecgarchive.source import load
from tests.formats.binary_files import opened, quietly
from tests.formats.text_cases import blob_of

VARIANTS = [
    "03700181",
    "041s/041s",
    "a103l",
    "a103l-no-len",
    "binformats",
    "flacformats",
    "test01_00s",
    "test01_00s_frame",
    "test01_00s_skew",
    "test01_00s_skewframe",
    "v102s",
]


def record(folder, header, samples=(1, 2, 3, 4), name="r"):
    (folder / f"{name}.dat").write_bytes(np.array(samples, "<i2").tobytes())
    path = folder / f"{name}.hea"
    path.write_bytes(header if isinstance(header, bytes) else header.encode())
    return path


def assert_same_as_wfdb(path):
    ours = load(open_recording([path]).source)
    name = str(path.with_suffix(""))
    one_rate = len({channel.sampling_rate for channel in ours.channels}) == 1
    theirs = wfdb.rdrecord(name, physical=False, smooth_frames=one_rate)
    digital = theirs.d_signal.T if one_rate else theirs.e_d_signal
    physical = wfdb.rdrecord(name, smooth_frames=False).e_p_signal
    assert len(ours.channels) == theirs.n_sig
    for index, channel in enumerate(ours.channels):
        np.testing.assert_array_equal(channel.samples, digital[index])
        np.testing.assert_allclose(channel.physical(), physical[index], rtol=1e-12)
        assert channel.sampling_rate == theirs.fs * theirs.samps_per_frame[index]
        assert (channel.source_label or channel.label) == theirs.sig_name[index]
    assert ours.start_time == theirs.base_datetime


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_read_as_the_reference_reads_them(data, name):
    assert_same_as_wfdb(data / "wfdb-variants" / f"{name}.hea")


@pytest.mark.parametrize("folder", ["mitdb", "cdb", "ecgid", "ptbdb", "twelve-lead", "nstdb"])
def test_databases_read_as_the_reference_reads_them(data, folder):
    headers = sorted((data / folder).rglob("*.hea"))
    for path in {headers[0], headers[len(headers) // 2], headers[-1]}:
        assert_same_as_wfdb(path)
    for path in headers:
        opened = open_recording([path])
        assert opened.warnings == ()
        assert all(channel.is_ecg and channel.unit == "mV" for channel in opened.source.channels)


@pytest.mark.parametrize("name", VARIANTS)
def test_any_slice_equals_that_part_of_a_full_read(data, name):
    source = open_recording([data / "wfdb-variants" / name]).source
    rng = np.random.default_rng(0)
    for index, whole in enumerate(load(source).channels):
        n = source.lengths[index]
        edges = [(0, 0), (n, n), (n - 1, n), (1, 2), (2, 7)]
        for start, stop in edges + np.sort(rng.integers(0, n + 1, (15, 2))).tolist():
            (part,) = source.read([Span(index, start, stop)])
            np.testing.assert_array_equal(part.samples, whole.samples[start:stop])
            assert part.gaps == whole.cut(start, stop).gaps


def test_format_8_is_summed_from_the_start_for_a_late_slice(tmp_path):
    steps = np.random.default_rng(0).integers(-128, 128, (50_000, 2), dtype=np.int8)
    path = record(tmp_path, "r 2 250\nr.dat 8 200 12 0 7 0 0 I\nr.dat 8 200 12 0 -9 0 0 II\n")
    (tmp_path / "r.dat").write_bytes(steps.tobytes())
    (late,) = open_recording([path]).source.read([Span(1, 40_001, 50_000)])
    np.testing.assert_array_equal(late.samples, steps[:, 1].cumsum()[40_001:] - 9)


def test_missing_segments_are_named(data):
    (header,) = (data / "wfdb-variants/p000878").glob("p000878*.hea")
    with pytest.raises(FormatError, match=r"segments that are missing: 3269321_0003, ") as refusal:
        open_recording([header])
    assert "3269321_0002" not in str(refusal.value)


def test_a_variable_layout_has_gaps_and_one_channel_for_a_changing_gain(tmp_path):
    (tmp_path / "m.hea").write_text("m/5 2 100 8\nlayout 0\na 2\n~ 2\nb 2\nc 2\n")
    (tmp_path / "layout.hea").write_text(
        "layout 2 100 0\n~ 0 1/mV 16 0 0 0 0 II\n~ 0 1/mmHg 16 0 0 0 0 ABP\n"
    )
    record(tmp_path, "a 1 100 2\na.dat 16 10/mV 16 0 0 0 0 II\n", [10, 20], "a")
    lines = "b 2 100 2\nb.dat 16 1/mmHg 16 0 0 0 0 ABP\nb.dat 16 10/mV 16 0 0 0 0 II\n"
    record(tmp_path, lines, [80, 30, 90, 40], "b")
    record(tmp_path, "c 1 100 2\nc.dat 16 20/mV 16 0 0 0 0 II\n", [100, 120], "c")
    read = ecgarchive.read(tmp_path / "m")
    assert [channel.label for channel in read.channels] == ["II", "ABP"]
    nan = np.nan
    np.testing.assert_array_equal(
        [channel.physical() for channel in read.channels],
        [[1, 2, nan, nan, 3, 4, 5, 6], [nan] * 4 + [80, 90, nan, nan]],
    )
    assert len(open_recording(list(tmp_path.iterdir()), strict=True).source.channels) == 2


@pytest.mark.parametrize(
    ("gains", "warning"),
    [
        (["200/mV", "250(-7)/mV", "0.3/uV"], ""),
        (["83/mV", "127(3)/mV", "55/mV", "101.5/mV"], "right to 0.01 %"),
    ],
)
def test_segments_of_several_gains_are_joined_and_rebuilt(tmp_path, gains, warning):
    samples = np.random.default_rng(0).integers(-3000, 3000, (len(gains), 1000))
    samples[1, 5] = -32768
    names = [f"s{n}" for n in range(len(gains))]
    listed = "".join(f"{name} 1000\n" for name in names)
    (tmp_path / "m.hea").write_text(f"m/{len(gains)} 1 500 {samples.size}\n{listed}")
    expected = []
    for name, gain, own in zip(names, gains, samples, strict=True):
        record(tmp_path, f"{name} 1 500 1000\n{name}.dat 16 {gain} 16 0 0 0 0 II\n", own, name)
        signal = quietly(wfdb.rdrecord, str(tmp_path / name)).p_signal[:, 0]
        expected.append(signal / (1000 if "uV" in gain else 1))
    read, warnings = opened(tmp_path / "m.hea")
    (lead,) = read.channels
    np.testing.assert_allclose(lead.physical(), np.hstack(expected), 1e-4 if warning else 1e-12)
    assert warning in warnings if warning else not warnings
    container = blob_of(tmp_path / "m.hea")
    assert all(
        b"".join(f.read()) == (tmp_path / f.name).read_bytes() for f in original_files(container)
    )
    assert container.sizes()["attachment"] < 1000


def test_a_signal_that_becomes_another_quantity_is_another_channel(tmp_path):
    (tmp_path / "m.hea").write_text("m/2 1 100 2\na 1\nb 1\n")
    record(tmp_path, "a 1 100 1\na.dat 16 10/mV 16 0 0 0 0 P\n", [1], "a")
    record(tmp_path, "b 1 100 1\nb.dat 16 10/mmHg 16 0 0 0 0 P\n", [2], "b")
    read, warnings = opened(tmp_path / "m.hea")
    assert [channel.unit for channel in read.channels] == ["mV", "mmHg"]
    assert "calibration of P changes" in warnings


@pytest.mark.parametrize(
    ("header", "warning"),
    [
        ("sets/00/r 1 250 4\nsets/00/r.dat 16\n", "puts its files in sets/00/"),
        ("r 1 250 4\nr.dat 16\nunused.dat 16\n", "more signals than it declares"),
    ],
)
def test_a_folder_prefix_and_surplus_lines_are_passed_over(tmp_path, header, warning):
    record(tmp_path, header, [1, 2, 3, 4])
    read, warnings = opened(tmp_path / "r.hea")
    assert [channel.samples.tolist() for channel in read.channels] == [[1, 2, 3, 4]]
    assert warning in warnings


def test_a_unit_lifts_the_refusal_of_a_record_without_a_gain(data):
    path = data / "qtdb/sel14046.hea"
    with pytest.raises(TargetError, match="Give the unit"):
        make_plan(opened(path)[0], "beat")
    read, warnings = opened(path, unit="mV")
    assert not make_plan(read, "beat").lossless
    assert "nominal 200 steps" in warnings
    reference = quietly(wfdb.rdrecord, str(path.with_suffix("")), sampto=99).p_signal
    np.testing.assert_allclose(read.channels[0].physical()[:99], reference[:, 0])


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("r 1 250 9\nr.dat 16\n", "expected 9 samples a signal, found 4"),
        ("r 1 250 99999999999999\nr.dat 16\n", "found 4"),
        ("r/3 1 250 8\na 4\nb 4\n", "declares 3 segments but lists 2"),
        ("r 2 250 2\nr.dat 16\n", "declares 2 signals but lists 1"),
        ("r 1 250 2\nr.dat 16\nr.dat 16\n", "how many share a file"),
        ("r 1\nr.dat 16\n", "give sampling_rate"),
        ("r 1 250 4\n../r.dat 16\n", "not a plain file name"),
        ("r/1 1 250 4\n../r 4\n", "not a plain file name"),
        ("r/1 1 250 4\nr 4\n", "segments of its own"),
        ("r 1 250 4\nother.dat 16\n", "missing: other.dat"),
        ("r 1 250 4\nr.dat 17\n", "sample format 17"),
        ("r 1 250 4\nr.dat 516\n", "should be FLAC"),
        ("r 1 250 4\nr.dat 16 high\n", "not valid WFDB"),
        ("r 0 250\n", "no samples"),
    ],
)
def test_refusals_name_the_cause(tmp_path, header, message):
    with pytest.raises(FormatError, match=message):
        open_recording([record(tmp_path, header)])


def test_flac_that_was_cut_short_is_refused_on_opening(tmp_path):
    path = record(tmp_path, "r 1 250 50000\nr.dat 516 200 16 0 0 0 0 ABP\n")
    noise = np.random.default_rng(0).integers(-99, 99, 50_000, dtype=np.int16)
    soundfile.write(tmp_path / "r.dat", noise, 250, format="FLAC")
    (tmp_path / "r.dat").write_bytes((tmp_path / "r.dat").read_bytes()[:20_000])
    with pytest.raises(FormatError, match="cut short"):
        open_recording([path])


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ("8:26:04.5 26/10/1994", datetime(1994, 10, 26, 8, 26, 4, 500_000)),
        ("00:00:00 2/1/2003", datetime(2003, 1, 2)),
        ("08.26.04 02.01.2003", datetime(2003, 1, 2, 8, 26, 4)),
        ("08:26:04 2003-01-02", datetime(2003, 1, 2, 8, 26, 4)),
        ("05-Feb-2020 11:39:16", datetime(2020, 2, 5, 11, 39, 16)),
        ("08:26:04", None),
        ("0:0:0 0/0/0", None),
    ],
)
def test_unambiguous_start_times_are_parsed(tmp_path, written, expected):
    path = record(tmp_path, f"r 1 250 4 {written}\nr.dat 16\n")
    assert ecgarchive.read(path).start_time == expected


@pytest.mark.parametrize(
    "written", ["8:26 1/2/2003", "8:26:04 01-02-2003", "8:26:04 1/2/03", "25:00:00", "1/2/2003"]
)
def test_other_start_times_warn_and_keep_the_signal(tmp_path, written):
    with pytest.warns(EcgArchiveWarning, match="start time"):
        read = ecgarchive.read(record(tmp_path, f"r 1 250 4 {written}\nr.dat 16\n"))
    assert read.start_time is None
    assert read.channels[0].samples.tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize("encoding", ["latin-1", "utf-8"])
@pytest.mark.parametrize(
    ("gain", "unit"),
    [
        *[(f"2/{spelling}", "uV") for spelling in ("uV", "µV", "mcV", ".V")],
        ("2/mv", "mV"),
        ("2", "mV"),
        ("0", ""),
        ("2/counts", "counts"),
    ],
)
def test_labels_are_decoded_and_units_mapped_but_never_guessed(tmp_path, encoding, gain, unit):
    header = f"r 1 250 4\r\nr.dat 16 {gain} 16 0 1 10 0 ECG dérivation\r\n".encode(encoding)
    (channel,) = ecgarchive.read(record(tmp_path, header)).channels
    assert (channel.label, channel.unit) == ("ECG dérivation", unit)


def test_hints_fill_in_but_do_not_override(tmp_path):
    path = record(tmp_path, "r 1\nr.dat 16 2/?V\n")
    (channel,) = ecgarchive.read(path, sampling_rate=128, unit="µV").channels
    assert (channel.sampling_rate, channel.unit) == (128, "uV")
    with pytest.warns(EcgArchiveWarning, match="128 Hz"):
        read = ecgarchive.read(record(tmp_path, "r 1 250\nr.dat 16\n"), sampling_rate=128)
    assert read.channels[0].sampling_rate == 250


def test_implausible_amplitudes_warn_and_are_not_rescaled(tmp_path):
    path = record(tmp_path, "r 1 250 4\nr.dat 16 1/mV 16 0 0 0 0 II\n", [0, 900, -200, 0])
    with pytest.warns(EcgArchiveWarning, match="too large"):
        assert ecgarchive.read(path).channels[0].physical().max() == 900


def test_a_record_is_found_by_header_name_or_signal_file(tmp_path):
    record(tmp_path, "r 1 250 4\nr.dat 16\n")
    wfdb.wrann("r", "qrs", np.array([1]), ["N"], write_dir=str(tmp_path))
    (tmp_path / "r.txt").write_text("notes\n")
    for name in ("r", "r.hea", "r.dat"):
        files = open_recording([tmp_path / name]).files
        assert [path.name for path in files] == ["r.hea", "r.dat", "r.qrs"]
    with pytest.raises(FormatError, match="No recording was recognised"):
        open_recording([tmp_path / "r.txt"])


def test_an_upload_sees_only_its_own_files_and_one_record(tmp_path):
    header = record(tmp_path, "r 1 250 4\nr.dat 16\n")
    with pytest.raises(FormatError, match=r"missing: r\.dat"):
        open_recording([header], strict=True)
    with pytest.raises(FormatError, match=r"needs its \.hea"):
        open_recording([tmp_path / "r.dat"], strict=True)
    record(tmp_path, "s 1 250 4\ns.dat 16\n", name="s")
    with pytest.raises(FormatError, match="2 recordings"):
        open_recording(list(tmp_path.iterdir()), strict=True)
