import csv
import re

import numpy as np
import pytest

import ecgarchive
from ecgarchive import Channel, Recording
from ecgarchive.errors import EcgArchiveWarning, FormatError
from ecgarchive.formats import open_recording, original_files
from ecgarchive.formats.text import decoding
from ecgarchive.source import Excerpt, load
from tests.formats.text_cases import blob_of

MICROVOLTS = np.random.default_rng(0).integers(-1500, 1500, (400, 2))
ROWS = [f"{n / 360:.6f},{a / 1000:.3f},{b / 1000:.3f}" for n, (a, b) in enumerate(MICROVOLTS)]
HEADER = "time (s),II (mV),V5 (mV)"
CLEAN = "\n".join([HEADER, *ROWS, ""])
WATCH_KEYS = {
    "en": "Name|Date of Birth|Recorded Date|Classification|Symptoms|Software Version|Device"
    "|Sample Rate|hertz|Lead|Lead I|Unit",
    "de": "Name|Geburtstag|Aufzeichnungsdatum|Klassifizierung|Symptome|Softwareversion|Gerät"
    "|Messrate|Hertz|Ableitung|Ableitung I|Einheit",
    "ru": "Имя|Дата рождения|Дата записи|Классификация|Симптомы|Версия ПО|Устройство"
    "|Частота|герц|Отведение|Отведение I|Единица",
    "ja": "名前|生年月日|記録日|分類|症状|バージョン|デバイス|レート|ヘルツ|誘導|第I誘導|単位",
}


@pytest.fixture
def read(tmp_path):
    def read(content, **hints):
        path = tmp_path / "ecg.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return ecgarchive.read(path, **hints)

    return read


def rewritten(change):
    return "\n".join(",".join(change(line.split(","))) for line in CLEAN.splitlines())


LAYOUTS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "carriage returns": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": rewritten(lambda row: [f'"{c.replace(".", ",")}"' for c in row]),
    "spaces": CLEAN.replace(",", "   "),
    "spaces after commas": CLEAN.replace(",", ", "),
    "bars": CLEAN.replace(",", "|"),
    "capitals": CLEAN.upper(),
    "titles": "Ward 3 export\n\nLow-pass filter,40 Hz\n" + CLEAN,
    "commented header": "# " + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n  \n,,\n", 9) + ",,\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "units row": CLEAN.replace(HEADER, "Zeit,II,V5\ns,mV,mV"),
    "suffixes": CLEAN.replace(HEADER, "time_s,II_mV,V5 [mV]"),
    "typographic": CLEAN.replace("-", "−").replace("(", "（").replace(")", "）"),
    "exponents": re.sub(r"-?\d\.\d+", lambda n: f"{float(n[0]):.18e}", CLEAN),
    "time last": rewritten(lambda row: [*row[1:], row[0]]),
    "counted": "\n".join(f"{n - 1 if n else 'index'},{r}" for n, r in enumerate([HEADER, *ROWS])),
    "clock": re.sub(r"(?m)^\d\.\d+", lambda t: f"0:{float(t[0]):06.3f}", CLEAN),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_recording(read, layout):
    found = read(LAYOUTS[layout]).channels
    described = [(c.label, c.sampling_rate, c.gain, c.unit, c.gaps) for c in found]
    assert described == [("II", 360, 1000, "mV", ()), ("V5", 360, 1000, "mV", ())]
    np.testing.assert_array_equal([c.samples for c in found], MICROVOLTS.T)


@pytest.mark.parametrize(
    ("unit", "encoding"),
    [("µV", "cp1252"), ("мкВ", "cp1251"), ("μV", "gbk"), ("μV", "cp932"), ("μV", "cp949")],
)
def test_a_unit_in_a_code_page(read, unit, encoding):
    assert read(CLEAN.replace("mV", unit).encode(encoding)).channels[0].unit == "uV"


def watch(language, mark=".", name="Ada Test"):
    *keys, hertz, lead_key, lead, unit_key = WATCH_KEYS[language].split("|")
    values = [name, '"Jan 2, 1970"', "2024-05-06 08:30:00 -0400", "Sinus", "", "1.90"]
    values += ['"Watch6,7"', f"511{mark}422\xa0{hertz}"]
    header = [f"{key},{value}" for key, value in zip(keys, values, strict=True)]
    samples = [f"{value / 1000:g}".replace(".", mark) for value in MICROVOLTS[:, 0] * 101]
    return "\n".join([*header, "", "", f"{lead_key},{lead}", f"{unit_key},µV", "", *samples])


@pytest.mark.parametrize("mark", ".,")
@pytest.mark.parametrize("language", WATCH_KEYS)
def test_a_watch_export_in_another_language_with_decimal_commas(read, language, mark):
    found = read(watch(language, mark))
    (channel,) = found.channels
    assert (channel.label, channel.sampling_rate, channel.unit) == ("I", 511.422, "uV")
    np.testing.assert_array_equal(channel.physical(), MICROVOLTS[:, 0] * 101 / 1000)
    assert found.start_time.isoformat() == "2024-05-06T08:30:00-04:00"
    assert found.metadata["patient"] == {"name": "Ada Test", "birth_date": "1970-01-02"}
    assert (found.metadata["statements"], found.metadata["device"]) == (["Sinus"], "Watch6,7")


def test_a_name_in_an_unknown_code_page_is_not_taken(read):
    with pytest.warns(EcgArchiveWarning, match="not Unicode"):
        found = read(watch("en", name="Моту").encode("cp1251"))
    assert "name" not in found.metadata["patient"]


BOTH = {"sampling_rate": 360, "unit": "mV"}
EVEN = [f"{n * 2},0.{n % 7}" for n in range(3000)]


@pytest.mark.parametrize(
    ("content", "hints", "words"),
    [
        ("0.1\n0.2\n0.15\n", {}, "sampling_rate .* and unit"),
        (CLEAN.replace(" (mV)", ""), {}, "give unit"),
        (CLEAN.replace("time (s)", "time"), {}, "time column .* has no unit"),
        (CLEAN.replace("time (s)", "time"), {"sampling_rate": 250}, "not 250 Hz in any unit"),
        (CLEAN.replace(ROWS[200] + "\n", ""), {}, "unevenly spaced: sample 201"),
        (CLEAN.replace(ROWS[200] + "\n", ""), BOTH, "unevenly spaced"),
        (CLEAN.replace(ROWS[9], f"{ROWS[9]}\n{ROWS[9]}"), {}, "unevenly spaced"),
        ("\n".join(["t (ms),I (mV)", *EVEN[:1500], *EVEN[1501:]]), {}, "unevenly spaced"),
        ("t (ms),I (mV)\n0,0.1\n3,0.2\n6,0.1\n8,0.3\n11,0.1\n", {}, "give sampling_rate"),
        ("sample,I\n0,5\n1,6\n2,5\n3,7\n5,1\n", BOTH, "unevenly spaced"),
        ("Sample rate,250 Hz\n" + CLEAN, {}, "states 250 Hz, but its times run at 360"),
        ("Sample rate: 1,000 Hz\nI (mV)\n0.1\n0.2\n0.3\n", {}, "may be 1 or 1000 Hz"),
        ("I;II\n1.234;987\n1.240;990\n1.251;2\n", BOTH, "whether 1.234 has a decimal mark"),
        ('I\n"1,234"\n987\n"1,240"\n', BOTH, "whether 1,234 has a decimal mark"),
        ("I;II\n1.234;0,5\n1.240;0,25\n", BOTH, "both 1.234 and 0,5"),
        ("ECG, mV\n1,25\n1,5\n2,75\n", BOTH, "one number or two"),
        ("Ward 3, bed 2\n-0,25\n0,05\n1,5\n", BOTH, "one number or two"),
        ("995,1011\n996,1012\n995,1013\n", BOTH, "one number or two"),
        (CLEAN.replace(ROWS[0], "0.0,#DIV/0!,0.1"), {}, "Line 2 .*'#DIV/0!' in column 2"),
        (CLEAN.replace(ROWS[5], "0.013889,inf,0.1"), {}, "Line 7 .*'inf'"),
        (CLEAN.replace(ROWS[5], "0.013889,1_0,0.1"), {}, "Line 7 .*'1_0'"),
        ("about 0.5\n0.1\n0.2\n0.3\n", BOTH, "Line 1 .*'about 0.5'"),
        (CLEAN + "1.111111,0.1", {}, "Line 402 .* has 2 cells"),
        (("0.5," * 187 + "1\n") * 300, BOTH, "one beat"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_what_is_ambiguous_or_spoilt_is_refused(read, content, hints, words):
    with pytest.raises(FormatError, match=words):
        read(content, **hints)


def test_hints_fill_in_and_never_override(read):
    bare = read(CLEAN.replace(HEADER, "time,II,V5"), **BOTH)
    assert [(c.label, c.unit) for c in bare.channels] == [("II", "mV"), ("V5", "mV")]
    with pytest.warns(EcgArchiveWarning):
        first, _ = read(CLEAN, sampling_rate=500, unit="uV").channels
    assert (first.sampling_rate, first.unit) == (360, "mV")


def test_a_header_tells_one_comma_from_two_columns(read):
    assert read("I,II\n995,1011\n996,1012\n", **BOTH).lengths == (2, 2)
    (channel,) = read("ECG, mV\n-0,25\n1,5\n", sampling_rate=360).channels
    assert (channel.unit, channel.physical().tolist()) == ("mV", [-0.25, 1.5])


def test_an_exported_channel_may_end_long_before_a_slower_one(tmp_path):
    fast = Channel(label="II", samples=np.arange(50), sampling_rate=500, gain=1, unit="uV")
    slow = Channel(label="HR", samples=np.arange(60), sampling_rate=1, gain=1, unit="bpm")
    (path,) = ecgarchive.write(Recording([fast, slow]), tmp_path / "a.csv")
    for back, sent in zip(ecgarchive.read(path).channels, (fast, slow), strict=True):
        np.testing.assert_array_equal(back.samples[~back.missing()], sent.samples)


@pytest.mark.parametrize(
    ("above", "label"),
    [
        ("sep=,\n", "signal 0"),
        ("Source: cart\n", "signal 0"),
        ("Ward export\n\n", "signal 0"),
        ('Ward export\n""\nII\n', "II"),
    ],
)
def test_lines_above_a_lone_column_are_no_title_and_no_sample(read, above, label):
    (channel,) = read(above + "0.5\n0.25\n0.1\n0.2\n", **BOTH).channels
    assert (channel.label, channel.samples.tolist()) == (label, [50, 25, 10, 20])


def test_a_first_row_that_may_be_no_sample_gives_a_warning(read):
    with pytest.warns(EcgArchiveWarning, match="Line 2 .* missing sample"):
        read("II (mV)\n-\n0.5\n0.25\n", sampling_rate=360)


def test_dates_in_the_time_column_give_the_start(read):
    rows = [f"2024-05-06 23:59:{59 + n / 250:06.3f}Z,{n % 5}" for n in range(250)]
    found = read("\n".join(["timestamp,II (uV)", *rows]))
    assert found.start_time.isoformat() == "2024-05-06T23:59:59+00:00"
    assert found.channels[0].sampling_rate == 250


def test_missing_samples_keep_their_places(read):
    (channel,) = read('II\nNaN\n0.5\n""\nn/a\n0.25\n', **BOTH).channels
    np.testing.assert_array_equal(channel.physical(), [np.nan, 0.5, np.nan, np.nan, 0.25])
    with pytest.warns(EcgArchiveWarning, match="1 empty lines"):
        read("II\n0.5\n\n0.25\n0.1\n", **BOTH)


def test_a_column_of_remarks_is_left_out_with_a_warning(read):
    with pytest.warns(EcgArchiveWarning, match="Column 4 holds no numbers"):
        assert len(read(CLEAN.replace("\n", ",checked\n")).channels) == 2


def test_more_digits_than_32_bits_hold(read):
    steps = MICROVOLTS[:, 0] / 4096
    (channel,) = read("\n".join(map(str, steps)), **BOTH).channels
    np.testing.assert_array_equal(channel.physical(), steps)
    with pytest.warns(EcgArchiveWarning, match="rounded to 9 decimals"):
        (channel,) = read("\n".join(map(str, steps * np.pi)), **BOTH).channels
    np.testing.assert_allclose(channel.physical(), steps * np.pi, rtol=0, atol=5e-10)


def test_precision_and_slices_span_the_blocks_of_a_long_file(tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "_BLOCK_CHARACTERS", 1000)
    (tmp_path / "a.csv").write_text(CLEAN + "1.111111,0.00001,\n")
    with open_recording([tmp_path / "a.csv"]) as opened:
        first, second = load(Excerpt(opened.source, 0.25)).channels
    np.testing.assert_array_equal(first.samples, [*MICROVOLTS[90:, 0] * 100, 1])
    assert (first.gain, second.gain, second.gaps) == (100_000, 1000, ((310, 311),))


@pytest.mark.parametrize("seed", range(40))
def test_our_own_export_reads_back(tmp_path, seed):
    random = np.random.default_rng(seed)
    rates = random.choice([125, 360, 511.422, 1000, 1000 / 3, 8000], 1 + seed % 2)
    channels = []
    for label in ("II", "=a;b (c)", "V1"):
        rate = float(random.choice(rates))
        gain, baseline = [(200, 1024), (2963.77, -3), (-0.4, 0.3), (1000, 0)][random.integers(4)]
        n = int(np.ceil(rate * (0.02 if seed % 5 == 0 else 0.5)))
        channels.append(
            Channel(
                label=label,
                samples=random.integers(-3000, 3000, n),
                gaps=((0, 1), (n - 1, n)) if seed % 3 else (),
                sampling_rate=rate,
                gain=gain,
                baseline=baseline,
                unit=["mV", "mmHg", ""][random.integers(3)],
                lossy=["", "beat rms_uv=10,peak_uv=50"][random.integers(2)],
            )
        )
    ecgarchive.write(Recording(channels), tmp_path / "a.csv")
    with open_recording([tmp_path / "a.csv"]) as opened:
        found = load(opened.source).channels
    for back, sent in zip(found, channels, strict=True):
        for name in ("label", "sampling_rate", "unit", "lossy", "gaps"):
            assert getattr(back, name) == getattr(sent, name)
        np.testing.assert_allclose(back.physical(), sent.physical(), rtol=1e-15)
        assert sent.gain != 2963.77 or (back.gain, back.baseline) == (2963.77, -3)


def test_a_table_beside_another_recording_is_not_a_second_one(tmp_path, read):
    files = ecgarchive.write(read(CLEAN), tmp_path / "ecg.hea")
    with open_recording([*files, tmp_path / "ecg.txt"], strict=True) as opened:
        assert opened.format == "wfdb"


@pytest.mark.parametrize(
    ("name", "n_above", "rate", "hints"),
    [
        ("plain", 1, 360, {}),
        ("two_header_rows", 2, 360, {}),
        ("watch_style_en", 13, 512, {}),
        ("biobss_ecg_sample_data", 0, 360, BOTH),
    ],
)
def test_the_samples_match_a_plain_parse_and_come_back(data, name, n_above, rate, hints):
    path = data / "csv" / f"{name}.csv"
    rows = list(csv.reader(path.read_text("utf-8").splitlines()))[n_above:]
    channels = ecgarchive.read(path, **hints).channels
    expected = np.array([row[-len(channels) :] for row in rows], dtype=float).T
    np.testing.assert_array_equal([c.physical() for c in channels], expected)
    assert {c.sampling_rate for c in channels} == {rate}
    with blob_of(path, **hints) as container:
        assert b"".join(original_files(container)[0].read()) == path.read_bytes()


def test_the_samples_that_are_no_whole_recording(data):
    with pytest.raises(FormatError, match=r"sampling_rate .* and unit"):
        ecgarchive.read(data / "csv" / "biobss_ecg_sample_data.csv")
    with pytest.raises(FormatError, match="one beat"):
        ecgarchive.read(data / "csv" / "kaggle_mitbih_test_excerpt.csv", **BOTH)
