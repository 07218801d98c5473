from datetime import datetime

import numpy as np
import pytest

from ecgarchive import Annotation, Recording
from ecgarchive.errors import RecordingError, SelectionError
from ecgarchive.source import Excerpt, load, stream
from tests.reference import lead


@pytest.fixture
def recording():
    fast = lead(np.arange(3600), label="II", gaps=((350, 370),))
    slow = lead(np.arange(1250), 125.0, label="ABP", source_label="art")
    marks = [Annotation(n / 360, "N", channel=n % 2) for n in (35, 36, 77, 500)]
    return Recording([fast, slow], datetime(2020, 1, 1), marks)


def test_physical_values_follow_the_calibration_and_the_gaps():
    channel = lead([1024, 1224, 0, 0], baseline=1024, gaps=((3, 4), (2, 3)))
    assert channel.gaps == ((2, 4),)
    assert np.array_equal(channel.physical(), [0, 1, np.nan, np.nan], equal_nan=True)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"samples": [0.5]}, "integers"),
        ({"samples": [2**31]}, "32 bits"),
        ({"samples": [1], "rate": 0}, "sampling rate"),
        ({"samples": [1], "gain": 0}, "gain"),
        ({"samples": [1], "gaps": ((0, 2),)}, "gap"),
        ({"samples": [1], "gaps": ((0.0, 1.0),)}, "gap"),
        ({"samples": [1], "gaps": (0, 1)}, "gap"),
        ({"samples": [1], "label": 1}, "label"),
        ({"samples": [1], "rate": "360"}, "sampling_rate"),
    ],
)
def test_a_senseless_channel_is_refused(arguments, cause):
    with pytest.raises(RecordingError, match=cause):
        lead(**arguments)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"channels": [np.arange(3)]}, "list of Channel"),
        ({"channels": lead([1])}, "list of Channel"),
        ({"start_time": "2020-01-01"}, "datetime"),
        ({"annotations": [(1, "N")]}, "onset"),
        ({"annotations": [Annotation(np.nan)]}, "onset"),
        ({"metadata": ["a"]}, "mapping"),
    ],
)
def test_a_senseless_recording_is_refused(arguments, cause):
    with pytest.raises(RecordingError, match=cause):
        Recording(**{"channels": [lead([1])]} | arguments)


def test_masked_samples_are_missing():
    masked = np.ma.masked_equal([1, 9, 9, 2, 3], 9)
    assert lead([1]).with_samples(masked, ((4, 5),)).gaps == ((1, 3), (4, 5))


def test_marks_from_a_generator_are_kept(recording):
    again = Recording(recording.channels, annotations=iter(recording.annotations))
    assert again.annotations == recording.annotations


def test_leads_are_selected_by_label_source_label_or_index(recording):
    for name in ("ABP", "abp", "art", 1, "1"):
        chosen = recording.select([name])
        assert [channel.label for channel in chosen.channels] == ["ABP"]
        assert [mark.channel for mark in chosen.annotations] == [0, None, 0, None]
    with pytest.raises(SelectionError, match="has II, ABP"):
        recording.select(["V5"])


def test_an_excerpt_moves_samples_gaps_marks_and_time_together(recording):
    part = load(Excerpt(recording, 0.1, 0.9))
    assert part.channels[0].samples[[0, -1]].tolist() == [36, 359]
    assert part.channels[1].samples[[0, -1]].tolist() == [13, 124]
    assert part.channels[0].gaps == ((314, 324),)
    assert [mark.onset_s for mark in part.annotations] == [0, 41 / 360]
    assert part.start_time == datetime(2020, 1, 1, microsecond=100_000)


@pytest.mark.parametrize(("start_s", "length_s"), [(-1, 1), (10, 1), (np.nan, 1), (0, 0), (1, -2)])
def test_a_range_outside_the_recording_is_refused(recording, start_s, length_s):
    with pytest.raises(SelectionError):
        Excerpt(recording, start_s, length_s)


def test_streamed_pieces_join_up_to_the_whole(recording):
    pieces = list(stream(recording, piece_samples=1500))
    assert len(pieces) == 4
    for index, channel in enumerate(recording.channels):
        assert np.array_equal(np.concatenate([p[index].samples for p in pieces]), channel.samples)
