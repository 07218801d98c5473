import io
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest

import ecgarchive
from ecgarchive import Annotation, EcgArchiveError, Recording
from ecgarchive.container import Container, make_plan, records, verify, write_container
from ecgarchive.container.ranges import MemoryRanges
from ecgarchive.errors import DamagedError, FormatError, TargetError, VerificationError
from ecgarchive.recording import Span
from ecgarchive.source import Excerpt, load
from ecgarchive.synthetic import synthetic_ecg
from tests.reference import lead, recording_of


class CountingRanges(MemoryRanges):
    bytes_read = 0

    def read(self, offset, length):
        self.bytes_read += length
        return super().read(offset, length)


class Pipe:
    def __init__(self):
        self.data = b""

    def write(self, data):
        self.data += data


def test_any_changed_byte_or_cut_is_caught():
    recording, sink = synthetic_ecg(4), io.BytesIO()
    plan = make_plan(recording, "spiht")
    write_container(recording, sink, plan, attachments={"a": [b"one", b""]}, keep_report=True)
    blob = sink.getvalue()
    for place in range(len(blob)):
        changed = bytearray(blob)
        changed[place] ^= 1 << place % 8
        for damaged in (changed, blob[:place], blob + blob[:place] + b"\0"):
            with pytest.raises(EcgArchiveError):
                Container(damaged).check()


def test_a_later_version_is_refused_by_name():
    blob = bytearray(ecgarchive.compress(synthetic_ecg(1)))
    blob[4] = 2
    with pytest.raises(FormatError, match=r"version 2.*Upgrade"):
        ecgarchive.decompress(blob)


def test_a_damaged_chunk_names_its_time_and_spares_the_rest():
    recording = synthetic_ecg(600, 256.0, n_leads=1)
    blob = bytearray(ecgarchive.compress(Recording(recording.channels)))
    chunk_s = Container(bytes(blob)).header.tracks[0].chunk_samples / 256
    blob[500] ^= 0xFF
    with pytest.raises(DamagedError, match=f"from 0 s to {chunk_s:g} s"):
        ecgarchive.decompress(blob, 5, 10)
    rest = ecgarchive.decompress(blob, chunk_s).channels[0].samples
    assert np.array_equal(rest, recording.channels[0].samples[round(chunk_s * 256) :])


def test_a_sink_need_not_seek_and_attachments_come_back():
    recording, pipe = synthetic_ecg(3), Pipe()
    pieces = [bytes([n % 256]) * (n % 7) for n in range(700)]
    summary = write_container(
        recording, pipe, make_plan(recording), attachments={"é": iter(pieces)}
    )
    container = Container(pipe.data)
    assert summary.n_bytes == len(pipe.data) == sum(container.sizes().values())
    assert container.attachment_names == ["é"]
    assert list(container.attachment("é")) == pieces


def test_a_record_is_found_through_one_index_page():
    sink = io.BytesIO()
    out = records.RecordWriter(sink, b"")
    out.add(records.Key(records.Kind.SAMPLES), (b"%40d" % n for n in range(100_000)))
    out.close()
    ranges = CountingRanges(sink.getvalue())
    (series,) = records.read_frame(ranges)[1].values()
    assert int(series[77_777]) == 77_777
    assert ranges.bytes_read < 9000


def test_a_short_read_fetches_one_chunk():
    ranges = CountingRanges(ecgarchive.compress(synthetic_ecg(4000)))
    part = load(Excerpt(Container(ranges), 3700, 10))
    assert part.lengths == (3600, 3600)
    assert len(part.annotations) > 5
    assert ranges.bytes_read < ranges.size / 15


def test_a_source_is_read_a_window_at_a_time():
    longest = []

    class Watched(Recording):
        def read(self, spans):
            longest.append(max(span.stop - span.start for span in spans))
            return super().read(spans)

    recording = Watched([lead(np.arange(2_500_000) // 1000)])
    blob = ecgarchive.compress(recording)
    assert max(longest) <= 2**20
    assert np.array_equal(ecgarchive.decompress(blob).channels[0].samples[::1000], np.arange(2500))


def test_many_channels_of_several_rates_keep_their_order():
    random = np.random.default_rng(1)
    channels = [
        lead(random.integers(-99, 99, 200 * (1 + n % 2)), 100.0 * (1 + n % 2), label=f"E{n}")
        for n in range(256)
    ]
    start_time = datetime(2001, 2, 3, 4, 5, 6, 789, UTC)
    decoded = ecgarchive.decompress(ecgarchive.compress(Recording(channels, start_time)))
    assert decoded.start_time == start_time
    for before, after in zip(channels, decoded.channels, strict=True):
        assert before.label == after.label
        assert np.array_equal(before.samples, after.samples)


@pytest.mark.parametrize("clock", [360, 1000, np.pi])
def test_annotations_survive_exactly_and_are_found_by_time(clock):
    random = np.random.default_rng(0)
    onsets = [*(random.integers(-50, 3000 * clock, 300) / clock), 11000.0, 1e5]
    marks = [Annotation(t, "NV+"[n % 3], "x" * (n % 50 == 0)) for n, t in enumerate(onsets)]
    channels = [lead(np.zeros(15000, int), 1.0), lead([1], label="I")]
    recording = Recording(channels, annotations=marks)
    container = Container(ecgarchive.compress(recording))
    assert tuple(container.read_annotations()) == recording.annotations
    assert list(container.read_annotations(900, 11001)) == recording.read_annotations(900, 11001)


@pytest.mark.parametrize("codec", ["lossless", "spiht"])
def test_verify_notices_each_kind_of_difference(codec):
    recording = synthetic_ecg(12, n_leads=1)
    container = Container(ecgarchive.compress(recording, codec, "peak_uv=50"))
    verify(container, recording)
    channel = recording.channels[0]
    samples = channel.samples.copy()
    samples[4000] += 1 if codec == "lossless" else 21
    for cause, changes in {
        "lead 'II' is not": {"channels": [replace(channel, samples=samples)]},
        "gaps": {"channels": [replace(channel, gaps=((5, 6),))]},
        "channels": {"channels": [replace(channel, gain=100.0)]},
        "length": {"channels": [channel.cut(0, 99)]},
        "annotations": {"annotations": recording.annotations[:-1]},
        "metadata": {"metadata": {}},
        "start time": {"start_time": datetime(2020, 1, 1)},
    }.items():
        with pytest.raises(VerificationError, match=cause):
            verify(container, replace(recording, **changes))


def test_a_read_outside_a_channel_is_refused():
    with pytest.raises(EcgArchiveError, match="not among the 3"):
        Container(ecgarchive.compress(recording_of([1, 2, 3]))).read([Span(0, 2, 4)])


@pytest.mark.parametrize(
    ("request_", "cause"),
    [
        ({"codec": "spiht", "target": "exact"}, "use the lossless codec"),
        ({"codec": "lossless", "target": "bit_rate=300"}, "cannot meet a bit_rate"),
        ({"codec": "spiht", "target": "bit_rate=5"}, "Raise the bit_rate"),
        ({"codec": "spiht", "block_samples": -1}, "whole number"),
    ],
)
def test_an_impossible_request_is_refused_before_coding(request_, cause):
    with pytest.raises(TargetError, match=cause):
        make_plan(synthetic_ecg(10), **request_)


def test_an_unknown_unit_refuses_microvolts_and_is_otherwise_kept_exactly():
    recording = recording_of(synthetic_ecg(10).channels[0].samples, unit="counts")
    with pytest.raises(TargetError, match="unit of lead 'II' is unknown"):
        make_plan(recording, "spiht", "rms_uv=10")
    assert make_plan(recording, "spiht", "prdn=9").lossless
