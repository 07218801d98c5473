import io

import numpy as np
import pytest

import ecgarchive
from ecgarchive.codecs import get_codec
from ecgarchive.container import make_plan, write_container
from ecgarchive.source import Excerpt, load
from ecgarchive.synthetic import synthetic_ecg
from tests.reference import by_block, recording_of


def test_blocks_are_the_papers():
    assert [get_codec("spiht").default_block_samples(rate) for rate in (250, 360)] == [512, 1024]


@pytest.mark.parametrize("target", ["wwprd_h=10", "wwprd_w=10", "prd=5", "rms_uv=20"])
def test_coding_stops_just_inside_the_target_without_correction(target):
    recording, sink = synthetic_ecg(1024 * 20 / 360, n_leads=1), io.BytesIO()
    summary = write_container(recording, sink, make_plan(recording, "spiht", target))
    decoded = ecgarchive.decompress(sink.getvalue())
    name, bound = target.split("=")
    reached = by_block(name, recording.channels[0], decoded.channels[0], 1024)
    assert summary.report.correction_bytes == 0
    assert reached.mean() > 0.985 * float(bound)


def test_plain_coding_matches_table_1_on_the_first_minute_of_each_record(data):
    """The paper has 361 bit/s and reaches 9.95 ± 0.06 % over whole records, with no container."""
    rates, reached = [], []
    for header in sorted((data / "mitdb").glob("*.hea")):
        channel = load(Excerpt(ecgarchive.read(header), 0, 21 * 1024 / 360, [0])).channels[0]
        blob = ecgarchive.compress(
            ecgarchive.Recording([channel]), "spiht", options={"coding": "plain"}
        )
        rates.append(8 * len(blob) * 360 / len(channel.samples))
        decoded = ecgarchive.decompress(blob).channels[0]
        reached.append(by_block("wwprd_h", channel, decoded, 1024).mean())
    assert np.mean(rates) == pytest.approx(361, rel=0.12)
    assert np.mean(reached) == pytest.approx(9.95, abs=0.06)


def test_with_the_baseline_separate_wander_is_kept_and_does_not_loosen_the_target():
    clean = synthetic_ecg(60, n_leads=1).channels[0].samples
    wander = np.rint(500 * np.sin(np.arange(len(clean)) / 360 * 2 * np.pi * 0.1)).astype(int)
    recording, errors = recording_of(clean + wander), {}
    for baseline in ("keep", "separate"):
        blob = ecgarchive.compress(recording, "spiht", "wwprd_w=10", options={"baseline": baseline})
        decoded = ecgarchive.decompress(blob).channels[0]
        errors[baseline] = by_block("rms_uv", recording.channels[0], decoded, 0)[0]
    assert errors["separate"] < 25 < errors["keep"] / 2
