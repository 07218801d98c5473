"""Packets, against the pushed samples and metrics that are computed here."""

import random
import zlib
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest

import ecgarchive
from ecgarchive import Channel, Recording
from ecgarchive.errors import CodecError, DamagedError, RecordingError, TargetError
from ecgarchive.packets import LowerRate, PacketDecoder, PacketEncoder, bundle, unbundle
from ecgarchive.source import Excerpt, load
from ecgarchive.synthetic import synthetic_ecg
from tests.mutation import assert_read_or_refused, mutate_bytes, pick
from tests.reference import assert_target_holds, metric


def pushed(encoder, recording, draw):
    """Every channel arrives in pieces of its own lengths."""
    done, packets = [0] * len(recording.channels), []
    while done != list(recording.lengths):
        stops = [
            min(n, at + draw.randrange(700)) for at, n in zip(done, recording.lengths, strict=True)
        ]
        packets += encoder.push(list(map(Channel.cut, recording.channels, done, stops)))
        done = stops
    return packets + encoder.flush()


def streamed(recording, *args, **options):
    encoder = PacketEncoder(recording.channels, *args, **options)
    return encoder.description, encoder.push(recording.channels) + encoder.flush()


def with_gaps_and_breathing(seed):
    ecg = synthetic_ecg(13, sampling_rate=250, n_leads=3, seed=seed)
    wave = np.rint(900 * np.sin(np.arange(13 * 25) / 12)).astype(int)
    breathing = Channel(label="Resp", sampling_rate=25, gain=1, unit="", is_ecg=False, samples=wave)
    first, *others = ecg.channels
    return Recording([replace(first, gaps=[(3, 9), (480, 1100)]), breathing, *others])


def values(channel):
    return np.ma.array(channel.samples, mask=channel.missing()).tolist()


@pytest.mark.parametrize("seed", range(4))
def test_lossless_packets_come_back_exactly_in_any_order(seed):
    draw, recording = random.Random(seed), with_gaps_and_breathing(seed)
    encoder = PacketEncoder(recording.channels, block_samples=draw.choice([None, 37, 1024]))
    packets = pushed(encoder, recording, draw)
    packets += draw.sample(packets, 3)
    draw.shuffle(packets)
    description, packets = unbundle(bundle(encoder.description, packets))
    joined = PacketDecoder(description).join(packets)
    assert list(map(values, joined.channels)) == list(map(values, recording.channels))
    assert [(c.label, c.gain, c.unit, c.lossy) for c in joined.channels] == [
        (c.label, c.gain, c.unit, "") for c in recording.channels
    ]


@pytest.mark.parametrize("target", ["wwprd_h=10", "rms_uv=8,peak_uv=30", "prdn=3"])
def test_the_target_holds_in_each_block_as_it_leaves(target):
    recording = synthetic_ecg(12, sampling_rate=360, seed=5)
    encoder = PacketEncoder(recording.channels, "spiht", target)
    decoder = PacketDecoder(encoder.description)
    for start in range(0, 4096, 1024):
        block = [lead.cut(start, start + 1024) for lead in recording.channels]
        assert encoder.push([lead.samples[:-1] for lead in block]) == []
        [packet] = encoder.push([lead.samples[-1:] for lead in block])
        decoded = decoder.decode(packet)
        assert decoded.start == start
        assert_target_holds(
            target, Recording(block), Recording(list(decoded.channels.values())), 1024
        )
        assert (decoded.channels[0].samples != block[0].samples).any()


def test_a_lost_packet_is_a_gap_and_spoils_no_other():
    recording = with_gaps_and_breathing(1)
    description, packets = streamed(recording, "spiht", "rms_uv=10")
    decoder = PacketDecoder(description)
    whole = decoder.join(packets)
    assert values(whole.channels[1]) == values(recording.channels[1])  # It is not an ECG.
    lost = next(each for each in packets if decoder.decode(each).start == 1536)
    rest = decoder.join(each for each in packets if each != lost)
    assert rest.channels[0].gaps == ((3, 9), (480, 1100), (1536, 2048))
    expected = values(whole.channels[2])
    expected[1536:2048] = [None] * 512
    assert values(rest.channels[2]) == expected


def test_pushing_goes_on_after_a_flush_and_after_a_refusal():
    encoder = PacketEncoder(synthetic_ecg(1).channels)
    packets = encoder.push([[1, 2, 3], [4]]) + encoder.flush()
    for wrong in ([[1]], [[5], [0.5]], [[5], [2**31]], [[5], [[1], [2, 3]]], [[5], [None]]):
        with pytest.raises(RecordingError):
            encoder.push(wrong)
    packets += encoder.push([[7], np.ma.array([8], mask=[False])]) + encoder.flush()
    joined = PacketDecoder(encoder.description).join(packets)
    assert list(map(values, joined.channels)) == [[1, 2, 3, 7], [4, None, None, 8]]


def test_packets_that_disagree_are_refused():
    description, one = streamed(synthetic_ecg(2, seed=1))
    same, other = streamed(synthetic_ecg(2, seed=2))
    assert same == description
    with pytest.raises(RecordingError, match="different samples near 0 s"):
        PacketDecoder(description).join(one + other)


def test_every_flipped_bit_and_another_streams_packet_are_refused():
    recording = synthetic_ecg(3, n_leads=1)
    description, (packet, _) = streamed(recording, "spiht")
    decoder = PacketDecoder(description)
    for bit in range(8 * len(packet)):
        flipped = (int.from_bytes(packet) ^ 1 << bit).to_bytes(len(packet))
        with pytest.raises(DamagedError, match="sent again"):
            decoder.decode(flipped)
    doubled = Recording([replace(recording.channels[0], gain=2 * recording.channels[0].gain)])
    with pytest.raises(DamagedError):
        decoder.decode(streamed(doubled, "spiht")[1][0])


@pytest.mark.parametrize("request_", [("lossless",), ("spiht", "bit_rate=600"), ("spiht",)])
def test_mutants_with_right_checksums_give_samples_or_our_error(request_):
    description, packets = streamed(with_gaps_and_breathing(2), *request_)

    def resealed(data, first, random):
        content = mutate_bytes(data[:-4], random) if random else data[:-4]
        return content + zlib.crc32(content, first).to_bytes(4, "little")

    def read_a_mutant(random):
        part = random.integers(5)
        changed = resealed(description, 0, part == 0 and random)
        first = int.from_bytes(changed[-4:], "little")
        packet = resealed(pick(packets, random), first, part > 1 and random)
        whole = bundle(changed, [packet])
        changed, found = unbundle(mutate_bytes(whole, random) if part == 1 else whole)
        decoder = PacketDecoder(changed)
        if all(decoder.decode(each).start < 2**20 for each in found):  # it may rightly come late
            decoder.join(found)
        with suppress(TargetError):
            list(map(LowerRate(changed, 300).shorten, found))

    assert_read_or_refused(" ".join(request_), 300, read_a_mutant)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        (("beat",), CodecError, "lossless or spiht"),
        (("spiht", "exact"), TargetError, "lossy"),
        (("spiht", "bit_rate=40"), TargetError, "no room"),
        (("lossless", None, 0), TargetError, "from 1 to"),
    ],
)
def test_a_request_that_cannot_be_met_is_refused_at_once(arguments, error, words):
    with pytest.raises(error, match=words):
        PacketEncoder(synthetic_ecg(1).channels, *arguments)


@pytest.mark.parametrize("coding", ["arithmetic", "plain"])
def test_a_shortened_stream_is_as_good_as_one_coded_at_that_rate(coding):
    recording = synthetic_ecg(8 * 1024 / 360, seed=4)

    def error_of(description, packets, bit_rate):
        assert max(map(len, packets)) <= 2 * bit_rate * 1024 / 360 / 8
        pairs = zip(
            recording.channels, PacketDecoder(description).join(packets).channels, strict=True
        )
        return np.mean([metric("rms_uv", x, x.samples.astype(float), y.samples) for x, y in pairs])

    def coded(bit_rate):
        return streamed(recording, "spiht", f"bit_rate={bit_rate}", options={"coding": coding})

    description, packets = coded(900)
    errors = [error_of(description, packets, 900)]
    for bit_rate in (500, 250, 120):
        lower = LowerRate(description, bit_rate)
        errors.append(error_of(lower.description, list(map(lower.shorten, packets)), bit_rate))
        assert errors[-1] == pytest.approx(error_of(*coded(bit_rate), bit_rate), rel=0.02)
    assert errors == sorted(set(errors))
    with pytest.raises(TargetError, match="only bit_rate=900"):
        LowerRate(description, 901)
    with pytest.raises(TargetError, match="would break"):
        LowerRate(streamed(recording, "spiht")[0], 100)


def test_record_208_is_streamed_within_the_papers_target(data):
    recording = load(Excerpt(ecgarchive.read(data / "mitdb/208.hea"), 0, 60))
    description, packets = streamed(recording, "spiht")
    assert_target_holds("wwprd_h=10", recording, PacketDecoder(description).join(packets), 1024)
