"""Events and families, against synthetic signals of known content and the cardiologists' labels."""

import sys
import tracemalloc
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import ecgarchive
from ecgarchive import Channel, Recording, find_events
from ecgarchive.summary import KINDS, MEAN_BEAT_QRS_S, NO_FAMILY, Analysis, analyse, describe
from ecgarchive.summary.warmup import warm_up
from ecgarchive.synthetic import synthetic_ecg, synthetic_holter
from tests.mutation import assert_read_or_refused, mutate_bytes
from tests.summary.test_summary import BEAT_CODES, RATE, pulses

STEADY = [0.8] * 100
DURING = slice(round(41.4 * RATE), round(47.1 * RATE))  # between the beats at 41 s and 47.4 s


@cache
def holter(rate=250, n_leads=2):
    return synthetic_holter(400, rate, n_leads)


def spans(kind, *channels):
    events = find_events(Recording(channels))
    return [(e.start_s, e.start_s + e.duration_s) for e in events if e.kind == kind]


def kinds(*channels):
    return {event.kind for event in find_events(Recording(channels))}


def near(*expected, within=0.05):
    return [pytest.approx(each, abs=within) for each in expected]


def altered(lead, values, where=DURING):
    samples = lead.samples.copy()
    samples[where] = values
    return replace(lead, samples=samples)


def noise(size, where=DURING, seed=0):
    return np.random.default_rng(seed).normal(0, size, where.stop - where.start)


def assert_has_its_episodes(recording, planned):
    events = find_events(recording)
    for mark in (mark for mark in planned.annotations if mark.text):
        kind = mark.text.removeprefix("synthetic ")
        found = min(
            (event for event in events if event.kind == kind),
            key=lambda event: abs(event.start_s - mark.onset_s),
        )
        within = {"pause": 0.02, "irregular": 10, "slow": 4, "noise": 3}.get(kind, 2)
        assert [found.start_s, found.duration_s] == near(
            mark.onset_s, mark.duration_s, within=within
        )
    others = [event.kind for event in events if event.kind != "unusual-beats"]
    assert others == ["pause", "fast", "irregular", "noise", "slow", "pause"]
    assert [e.bpm for e in events if e.kind in ("fast", "slow")] == [160, 38]
    run = max((e for e in events if e.kind == "unusual-beats"), key=lambda e: e.n_beats)
    assert [run.n_beats, run.bpm] == [5, *near(140, within=2)]


@pytest.mark.parametrize(("rate", "n_leads"), [(128, 1), (250, 2), (360, 3), (1000, 2), (200, 12)])
def test_each_episode_is_found_at_any_rate_and_with_any_leads(rate, n_leads):
    assert_has_its_episodes(holter(rate, n_leads), holter(rate, n_leads))


def test_mixed_rates_unknown_units_and_other_channels_change_nothing():
    pressure = replace(pulses([0.5] * 790, "ABP"), is_ecg=False)
    unknown = replace(holter(1000, 2).channels[1], unit="", gain=-1)
    recording = Recording([pressure, holter(128, 1).channels[0], unknown])
    assert analyse(recording).leads == (1, 2)
    assert_has_its_episodes(recording, holter())


def test_a_lossy_copy_has_the_same_episodes():
    assert_has_its_episodes(ecgarchive.decompress(ecgarchive.compress(holter(), "spiht")), holter())


@pytest.mark.parametrize("fault", ["quiet", "flat", "gap", "noisy", "ended"])
def test_a_fault_in_one_lead_is_no_event_while_another_beats_on(fault):
    lead = pulses(STEADY)
    faulty = {
        "quiet": altered(lead, noise(1)),
        "flat": altered(lead, 2047),
        "gap": replace(altered(lead, -32768), gaps=((DURING.start, DURING.stop),)),
        "noisy": altered(lead, noise(300)),
        "ended": lead.cut(0, DURING.start),
    }[fault]
    found = analyse(Recording([faulty, pulses(STEADY, "V1", noise=8)]))
    assert found.events == ()
    assert found.beats_s == pytest.approx(np.cumsum([1, *STEADY]), abs=0.02)


@pytest.mark.parametrize("fault", ["flat", "gap", "noisy", "hum", "thrown"])
def test_a_fault_in_every_lead_is_noise_and_no_pause(fault):
    lead, time_s = pulses(STEADY), np.arange(DURING.stop - DURING.start) / RATE
    faulty = {
        "flat": altered(lead, 0),
        "gap": replace(lead, gaps=((DURING.start, DURING.stop),)),
        "noisy": altered(lead, noise(300)),
        "hum": altered(lead, 80 * np.sin(2 * np.pi * 50 * time_s)),
        "thrown": altered(lead, 600 * np.sin(np.pi * time_s / time_s[-1]) + noise(2)),
    }[fault]
    found = analyse(Recording([faulty, replace(faulty, label="V1")]))
    (event,) = found.events
    assert (event.kind, event.start_s, event.duration_s) == ("noise", *near(41.4, 5.7, within=1.5))
    assert np.nanmax(found.rr_s) < 0.9
    assert describe(Recording([lead, lead]), found.summary).longest_rr.duration_s < 0.9


@pytest.mark.parametrize("other", ["still", "off", "noisy"])
def test_one_still_lead_is_enough_for_a_pause(other):
    lead, wide = pulses([0.8] * 50 + [6.4] + [0.8] * 50), slice(36 * RATE, 52 * RATE)
    second = {"still": lead, "off": altered(lead, 0, wide)}.get(other)
    second = second or altered(lead, noise(100, wide), wide)
    assert spans("pause", lead, second) == near((41, 47.4))


def test_a_pause_is_over_3_s_and_makes_no_slow_run():
    lead = pulses([0.8] * 20 + [2.96] + [0.8] * 20 + [3.04] + [0.8] * 20)
    assert spans("pause", lead) == near((35.96, 39), within=0.01)
    assert kinds(lead) == {"pause"}


@pytest.mark.parametrize("pause_s", [4, 40])
def test_a_pause_may_span_two_pieces(pause_s):
    half = [1] * (600 - pause_s // 2 - 1)
    found = analyse(Recording([pulses([*half, pause_s, *half])]))
    assert [(e.kind, e.duration_s) for e in found.events] == [("pause", *near(pause_s))]
    assert len(found.beats_s) == 2 * len(half) + 2


def test_a_beat_on_the_edge_between_pieces_counts_once():
    assert len(analyse(Recording([pulses([1] * 1198)])).beats_s) == 1199


def test_pacing_pulses_are_not_beats():
    lead = replace(pulses([1] * 30 + [5] + [1] * 30), sampling_rate=1000)
    paced = replace(lead, samples=lead.samples.repeat(4))
    for offset in (810, 811, 950, 951):  # to both chambers, and on through the pause
        paced.samples[offset::1000] += 1500
    assert spans("pause", paced) == near((31, 36))
    assert len(analyse(Recording([paced])).beats_s) == 62


def test_a_fast_even_wave_without_beats_is_listed_as_fast():
    wave = 60 * np.sin(2 * np.pi * 4.5 * np.arange(DURING.stop - DURING.start) / RATE)
    events = find_events(Recording([altered(pulses(STEADY), wave + noise(2))]))
    assert [event.bpm for event in events if event.kind == "fast"] == near(270, within=12)
    assert "pause" not in {event.kind for event in events}


@pytest.mark.parametrize("seed", range(3))
def test_only_an_irregularly_irregular_rhythm_is_irregular(seed):
    random = np.random.default_rng(seed)
    jitter = random.normal(1, 0.015, 240)
    patterned = {
        "breathing": 0.9 + 0.09 * np.sin(np.arange(240) * 1.2),
        "bigeminy": np.resize([0.55, 1.0], 240),
        "trigeminy": np.resize([0.8, 0.55, 1.0], 240),
        "block": random.choice([0.9, 1.6], 240),
    }
    for name, intervals_s in patterned.items():
        assert "irregular" not in kinds(pulses(intervals_s * jitter)), name
    for usual_s, least in ((0.5, 0.9), (0.8, 0.85), (1.15, 0.7)):
        chaos = usual_s * random.lognormal(0, 0.2, 150)
        lead = pulses([*STEADY, *chaos, *STEADY])
        found = np.array(spans("irregular", lead))
        assert found.min() > 79
        assert found.max() < 83 + chaos.sum()
        assert np.diff(found).sum() > least * chaos.sum()


def test_families_part_the_shapes_and_their_means_are_the_beats():
    recording = synthetic_ecg(300, RATE, ectopic_share=0.2)
    found, marks = analyse(recording), recording.annotations
    assert found.beats_s == pytest.approx([mark.onset_s for mark in marks], abs=0.04)
    usual, ectopic = found.families[:2]
    assert [(f.is_dominant, f.is_unusual) for f in (usual, ectopic)] == [(1, 0), (0, 1)]
    is_unusual = [found.families[each].is_unusual for each in found.beat_families[1:-1]]
    assert is_unusual == [mark.code == "V" for mark in marks[1:-1]]
    assert set(ectopic.examples_s) < set(found.beats_s[found.beat_families == 1])
    own_s = found.beats_s[found.beat_families == 0][1:-1]
    for lead, mean in zip(recording.channels, usual.mean_beat.channels, strict=True):
        times_s = own_s[:, None] + np.arange(len(mean.samples)) / mean.sampling_rate
        at = np.rint((times_s - MEAN_BEAT_QRS_S) * RATE).astype(int)
        expected = lead.physical()[at].mean(axis=0)
        assert (mean.label, mean.unit) == (lead.label, "mV")
        assert mean.physical() == pytest.approx(expected - np.median(expected), abs=0.1)


def test_a_hundred_shapes_make_30_families():
    random, lead = np.random.default_rng(0), pulses([1] * 1499)
    shapes = np.cumsum(random.normal(0, 40, (100, 40)), axis=1) * np.hanning(40)
    for second in range(1, 1500):
        lead.samples[second * RATE - 20 :][:40] += shapes[second // 15].astype(np.int32)
    found = analyse(Recording([lead]))
    assert len(found.families) == 30
    assert [f.n_beats for f in found.families] == np.bincount(found.beat_families).tolist()


def test_record_232_has_its_pauses_and_208_has_none(data):
    recording = ecgarchive.read(data / "mitdb/232.hea")
    beats_s = np.array([m.onset_s for m in recording.annotations if m.code in BEAT_CODES])
    labelled = [(beats_s[i], beats_s[i + 1]) for i in np.flatnonzero(np.diff(beats_s) > 3)]
    assert len(labelled) >= 30
    assert spans("pause", *recording.channels) == near(*labelled, within=0.1)
    found = analyse(recording)
    longest_s = max(event.duration_s for event in found.events if event.kind == "pause")
    assert describe(recording, found.summary).longest_rr.duration_s == longest_s

    recording = ecgarchive.read(data / "mitdb/208.hea")
    found = analyse(recording)
    assert "pause" not in {event.kind for event in found.events}
    assert describe(recording, found.summary).longest_rr.duration_s < 1.8


class Repeated:
    """A source that plays a recording over and over."""

    def __init__(self, recording, times):
        self.channels = recording.channels
        self.lengths = [times * len(channel.samples) for channel in self.channels]

    def read(self, spans):
        leads = [(self.channels[index], np.arange(start, stop)) for index, start, stop in spans]
        return [lead.with_samples(lead.samples[at % len(lead.samples)]) for lead, at in leads]


def test_memory_grows_with_the_beats_and_not_with_the_samples():
    warm_up()
    peaks = []
    for times in (9, 54):
        tracemalloc.start()
        events = find_events(Repeated(holter(), times))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert sum(event.kind == "pause" for event in events) == 2 * times
    assert peaks[1] - peaks[0] < 2e6  # the five hours' samples take 36e6


def random_recording(random):
    channels = []
    for _ in range(random.integers(1, 4)):
        n, size = random.choice([0, 1, 2, 9, 130, 500, 20_000]), random.choice([1, 300, 2**31])
        samples = random.integers(-size, size, n)
        if random.random() < 0.5:
            samples = np.resize(holter().channels[0].samples, n)
        start = random.integers(max(n, 1))
        channels.append(
            Channel(
                label="II",
                samples=samples,
                sampling_rate=random.choice([0.001, 31, 50, 128, 250, 250, 1000, 1e5, 1e6]),
                gain=random.choice([1e-9, 200, 200, -200, 1e12]),
                baseline=random.choice([0, 0, 1e300]),
                unit=random.choice(["mV", ""]),
                gaps=((start, random.integers(start, n) + 1),) if n and start % 3 == 0 else (),
                is_ecg=bool(random.random() < 0.9),
                status=("lead off",) if random.random() < 0.1 else (),
            )
        )
    return Recording(channels)


def count_compiled():
    modules = [each for name, each in sys.modules.items() if name.startswith("ecgarchive.summary.")]
    kernels = [each for module in modules for each in vars(module).values()]
    return sum(len(getattr(each, "signatures", ())) for each in kernels)


def test_any_recording_has_a_sound_analysis_that_survives_storage_and_compiles_nothing():
    warm_up()
    before, random = count_compiled(), np.random.default_rng(0)
    for recording in (holter(), *(random_recording(random) for _ in range(300))):
        found = analyse(recording)
        assert (np.diff(found.beats_s) > 0).all()
        assert sum(f.n_beats for f in found.families) == (found.beat_families != NO_FAMILY).sum()
        for event in found.events:
            assert event.kind in KINDS
            assert 0 <= event.start_s <= event.start_s + event.duration_s
            assert event.start_s + event.duration_s < recording.duration_s + 0.2
        stored = Analysis.unpack(bytes(found))
        assert (stored.events, stored.leads) == (found.events, found.leads)
        assert np.array_equal(stored.beats_s, found.beats_s)
        assert np.array_equal(stored.beat_families, found.beat_families)
        for read, made in zip(stored.families, found.families, strict=True):
            assert (read.examples_s, read.is_unusual) == (made.examples_s, made.is_unusual)
            for x, y in zip(read.mean_beat.channels, made.mean_beat.channels, strict=True):
                assert np.array_equal(x.physical(), y.physical(), equal_nan=True)
    assert count_compiled() == before


def test_a_recording_with_no_usable_lead_is_all_noise():
    assert spans("noise", replace(pulses(STEADY), status=("lead off",))) == [(0, 82)]
    assert not find_events(Recording([replace(pulses(STEADY), is_ecg=False)]))


def test_stored_bytes_of_version_1_are_read_as_they_were_meant():
    """The file was made from synthetic_holter(300, 128, 1), and must never be made again."""
    stored = Analysis.unpack((Path(__file__).parent / "analysis-1.bin").read_bytes())
    pauses = [event for event in stored.events if event.kind == "pause"]
    assert [event.duration_s for event in pauses] == near(3.4, 4.6, within=0.01)
    assert np.nanmax(stored.rr_s) == pytest.approx(pauses[1].duration_s, abs=0.001)
    assert {event.kind for event in stored.events} == set(KINDS)
    assert stored.summary.longest_rr.n_samples == round(128 * pauses[1].duration_s)
    usual, ectopic = stored.families[:2]
    assert (usual.is_dominant, ectopic.is_unusual) == (True, True)
    (lead,) = usual.mean_beat.channels
    assert (lead.label, lead.physical().max()) == ("II", pytest.approx(1.1, abs=0.15))


def test_stored_bytes_that_are_newer_or_cut_off_are_refused():
    with pytest.raises(ecgarchive.EcgArchiveError, match="version 2"):
        Analysis.unpack(b"\2")
    with pytest.raises(ecgarchive.EcgArchiveError, match="damaged"):
        Analysis.unpack(bytes(analyse(holter()))[:30])


def test_mutated_bytes_give_an_analysis_or_our_error():
    recording = synthetic_holter(300)
    stored = bytes(analyse(recording))

    def read_a_mutant(random):
        found = Analysis.unpack(mutate_bytes(stored, random))
        assert len(found.rr_s) == len(found.beat_families)
        describe(recording, found.summary)

    assert_read_or_refused("events", 300, read_a_mutant)
