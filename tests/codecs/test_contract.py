"""What every registered codec must do, on any signal."""

import io
from dataclasses import replace

import numpy as np
import pytest

import ecgarchive
from ecgarchive import Annotation, Recording
from ecgarchive.codecs import codec_names, get_codec
from ecgarchive.container import Container, make_plan, write_container
from ecgarchive.errors import CodecError
from ecgarchive.source import Excerpt, load
from ecgarchive.synthetic import synthetic_ecg
from tests.reference import assert_target_holds, by_block, lead, recording_of

every_codec = pytest.mark.parametrize("codec", codec_names())
lossy_codecs = pytest.mark.parametrize(
    "codec", [name for name in codec_names() if not get_codec(name).lossless]
)


def beats(duration_s=24, rate=360.0):
    return synthetic_ecg(duration_s, rate, n_leads=1, seed=3).channels[0].samples.copy()


def railed():
    samples = beats()
    samples[2000:7500] = 2047
    return recording_of(samples)


def lone_spike():
    samples = np.zeros(9000, int)
    samples[4321] = 900
    return recording_of(samples)


def noise(size, n=5000):
    return np.random.default_rng(5).integers(-size, size, n)


SIGNALS = {
    "flat": lambda: recording_of(np.full(8000, 1024), baseline=1024),
    "flat off the baseline": lambda: recording_of(np.full(8000, -77)),
    "railed": railed,
    "lone spike": lone_spike,
    "no beats": lambda: recording_of(np.rint(80 * np.sin(np.arange(9000) / 300)).astype(int)),
    "white noise": lambda: recording_of(noise(300)),
    "one sample": lambda: recording_of([12]),
    "seven samples": lambda: recording_of([3, -900, 4, 4, 250, 0, 1]),
    "one beat": lambda: recording_of(beats()[:300]),
    "asystole": lambda: recording_of(np.r_[beats(8), noise(3, 6000), beats(8)]),
    "32-bit noise": lambda: recording_of(noise(2**31, 1500), gain=1e6),
    "32-bit extremes": lambda: recording_of(np.tile([-(2**31), 2**31 - 1], 600), gain=1e6),
    "31-bit ECG": lambda: recording_of(beats() * 4_000_000, gain=8e8),
    "24-bit ECG": lambda: recording_of(beats() * 4001 + noise(2000, 8640), gain=8e5),
    "inverted gain": lambda: recording_of(beats(), gain=-200.0, baseline=3.5),
    "12 leads": lambda: synthetic_ecg(10, 500.0, n_leads=12),
    **{
        f"{rate:g} Hz": lambda rate=rate: synthetic_ecg(21, rate, n_leads=1)
        for rate in (125.0, 250.0, 257.3, 1000.0, 2000.0)
    },
}


def assert_holds(recording, codec, target=None, block_samples=None):
    blob = ecgarchive.compress(recording, codec, target, block_samples)
    method = get_codec(codec)
    if block_samples is None:
        block_samples = method.default_block_samples(recording.channels[0].sampling_rate)
    promised = "exact" if method.lossless else target or method.default_target
    assert_target_holds(promised, recording, ecgarchive.decompress(blob), block_samples)
    return blob


@every_codec
@pytest.mark.parametrize("signal", SIGNALS)
def test_the_default_target_holds_in_every_block(codec, signal):
    assert_holds(SIGNALS[signal](), codec)


@every_codec
@pytest.mark.parametrize(
    ("path", "start_s"),
    [("mitdb/207", 1520), ("mitdb/107", 0), ("nstdb/118e06", 280)],
    ids=["flutter", "pacing", "noise"],
)
def test_the_default_target_holds_on_hard_recordings(codec, path, start_s, data):
    whole = ecgarchive.read(data / f"{path}.hea")
    assert_holds(load(Excerpt(whole, start_s, 130)), codec)


@lossy_codecs
@pytest.mark.parametrize(
    "target",
    [
        "rms_uv=12",
        "peak_uv=30",
        "peak_uv=2",
        "prd=4",
        "prdn=1",
        "prd_raw=6",
        "wwprd_h=5",
        "wwprd_w=15",
        "rms_uv=20,peak_uv=40,prdn=8,wwprd_h=12",
    ],
)
def test_every_kind_of_target_holds(codec, target):
    assert_holds(synthetic_ecg(33, seed=1, ectopic_share=0.2), codec, target)


@lossy_codecs
@pytest.mark.parametrize("block_samples", [0, 1, 77, 5000])
def test_the_caller_chooses_the_block(codec, block_samples):
    assert_holds(
        recording_of(beats(5 if block_samples == 1 else 24)), codec, "prd=5", block_samples
    )


@lossy_codecs
@pytest.mark.parametrize("target", ["prdn=7,peak_uv=90", "wwprd_h=10"])
def test_a_block_may_span_chunks(codec, target):
    n_samples = 2 * get_codec(codec).preferred_chunk_samples(360.0, 1) + 999
    assert_holds(synthetic_ecg(n_samples / 360, n_leads=1), codec, target, block_samples=0)


@lossy_codecs
@pytest.mark.parametrize("signal", SIGNALS)
def test_the_bare_method_runs_and_promises_nothing(codec, signal):
    recording, sink = SIGNALS[signal](), io.BytesIO()
    report = write_container(recording, sink, make_plan(recording, codec, "none")).report
    assert report.correction_bytes == 0
    assert "nothing is guaranteed" in report.statement
    assert ecgarchive.decompress(sink.getvalue()).lengths == recording.lengths


@lossy_codecs
def test_the_bare_method_approximates_and_compresses(codec):
    recording = synthetic_ecg(240, n_leads=1, ectopic_share=0)
    blob = ecgarchive.compress(recording, codec, "none")
    decoded = ecgarchive.decompress(blob)
    assert by_block("prdn", recording.channels[0], decoded.channels[0], 0)[0] < 45
    assert len(blob) < len(ecgarchive.compress(recording))


@every_codec
def test_any_slice_equals_that_part_of_a_full_decode(codec):
    chunk = get_codec(codec).preferred_chunk_samples(250.0, 2)
    recording = synthetic_ecg(1.2 * chunk / 250, 250.0)
    blob = ecgarchive.compress(recording, codec)
    full = ecgarchive.decompress(blob)
    edge = Container(blob).header.tracks[0].chunk_samples
    n = recording.lengths[0]
    chosen = np.sort(np.random.default_rng(2).choice(n, (4, 2), replace=False)).tolist()
    for start, stop in [(0, 1), (edge - 1, edge + 1), (edge, edge + 9), (n - 1, n), *chosen]:
        part = ecgarchive.decompress(blob, start / 250, (stop - start) / 250, leads=["V1"])
        assert np.array_equal(part.channels[0].samples, full.channels[1].samples[start:stop])


@every_codec
def test_gaps_calibration_annotations_and_other_channels_survive(codec):
    samples = beats(45)
    gaps = ((0, 5), (100, 101), (3000, 11000), (16100, 16200))
    for start, stop in gaps:
        samples[start:stop] = -32768
    ecg = lead(samples, gaps=gaps, gain=203.7, baseline=-3.25, adc_bits=16, source_label="ii")
    absent = lead(np.zeros(len(samples), int), label="V1", gaps=((0, len(samples)),))
    pressure = lead(noise(900, 5625), 125.0, label="ABP", unit="mmHg", is_ecg=False)
    marks = [Annotation(0.1, "N"), Annotation(1 / 3, "", "µ event", 2.5, 2, "edf", -1, 4)]
    recording = Recording([ecg, pressure, absent], annotations=marks, metadata={"comments": ["é"]})

    target = "rms_uv=15,prdn=9"
    decoded = ecgarchive.decompress(ecgarchive.compress(recording, codec, target, 3600))

    assert_target_holds(target, recording, decoded, 3600)
    assert np.array_equal(decoded.channels[1].samples, pressure.samples)
    assert (decoded.channels[0].samples[ecg.missing()] == -32768).all()
    assert (decoded.annotations, decoded.metadata) == (recording.annotations, recording.metadata)
    for before, after in zip(recording.channels, decoded.channels, strict=True):
        assert bool(after.lossy) == (before.is_ecg and not get_codec(codec).lossless)
        same = vars(replace(after, lossy=""))
        assert same | {"samples": 0} == vars(before) | {"samples": 0}


@every_codec
def test_an_empty_channel_survives(codec):
    recording = Recording([lead(beats(3)), lead(np.zeros(0, int), label="V1")])
    assert ecgarchive.decompress(ecgarchive.compress(recording, codec)).lengths == (1080, 0)


@every_codec
def test_threads_change_no_byte(codec, monkeypatch):
    recording = synthetic_ecg(1.1 * get_codec(codec).preferred_chunk_samples(360.0, 2) / 360)
    blobs = set()
    for n_threads in "13":
        monkeypatch.setenv("ECGARCHIVE_THREADS", n_threads)
        blobs.add(ecgarchive.compress(recording, codec))
    assert len(blobs) == 1


@every_codec
def test_each_option_works_at_both_ends_and_is_refused_beyond(codec):
    recording = synthetic_ecg(15, n_leads=1)
    for option in get_codec(codec).options:
        for value in option.choices or (option.minimum, option.maximum):
            blob = ecgarchive.compress(recording, codec, "prdn=9", 1800, {option.name: value})
            assert_target_holds("prdn=9", recording, ecgarchive.decompress(blob), 1800)
        with pytest.raises(CodecError, match=option.name):
            ecgarchive.compress(recording, codec, options={option.name: option.maximum + 1})
    with pytest.raises(CodecError, match="no option 'speed'"):
        ecgarchive.compress(recording, codec, options={"speed": 1})


@pytest.mark.parametrize("codec", [n for n in codec_names() if get_codec(n).accepts_bit_rate])
@pytest.mark.parametrize(("duration_s", "bit_rate"), [(10, 400), (200, 150), (200, 900)])
def test_a_bit_rate_bounds_the_whole_file(codec, duration_s, bit_rate):
    blob = ecgarchive.compress(synthetic_ecg(duration_s), codec, f"bit_rate={bit_rate}")
    assert 0.9 * bit_rate < 8 * len(blob) / 2 / duration_s <= bit_rate
