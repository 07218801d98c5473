"""`epe`, `ewt-epe` and `ewt-spiht`: beyond the contract that every codec keeps."""

import io
from dataclasses import replace

import numpy as np
import pytest

import ecgarchive
from ecgarchive.codecs import get_codec
from ecgarchive.container import make_plan, write_container
from ecgarchive.source import Excerpt, load
from ecgarchive.synthetic import synthetic_ecg
from tests.reference import by_block, recording_of

every_codec = pytest.mark.parametrize("codec", ["epe", "ewt-epe", "ewt-spiht"])
TIME_S = np.arange(60 * 360) / 360
WANDER = 300 * np.cos(2 * np.pi * 0.05 * TIME_S) * np.exp(-TIME_S / 4) + 40 * (TIME_S / 30 - 1)
TONE = 200 * np.sin(2 * np.pi * 6 * TIME_S)


def round_trip(recording, codec, target, **options):
    blob = ecgarchive.compress(recording, codec, target, 0, options)
    return len(blob), ecgarchive.decompress(blob).channels[0]


def rms(values):
    return np.sqrt(np.mean(values**2))


@pytest.mark.parametrize(
    ("target", "options", "expected"),
    [
        ("none", {"bare_bit_rate": 900}, TONE + WANDER.mean()),
        ("none", {"bare_bit_rate": 900, "discard": 0}, TONE + WANDER),
        ("bit_rate=900", {}, TONE + WANDER),
    ],
)
def test_only_the_bare_ewt_spiht_discards_the_lowest_mode(target, options, expected):
    recording = recording_of(np.rint(TONE + WANDER).astype(int))
    _, decoded = round_trip(recording, "ewt-spiht", target, **options)
    assert rms(decoded.samples - expected) < 0.2 * WANDER.std()


@pytest.mark.parametrize("codec", ["ewt-epe", "ewt-spiht"])
def test_the_lower_modes_carry_the_wander(codec, monkeypatch):
    # The blob goes without its check, which would refuse the lower modes alone.
    monkeypatch.setattr(get_codec(codec), "decodes_in_integers", lambda _: False)
    blob = ecgarchive.compress(recording_of(np.rint(TONE + WANDER).astype(int)), codec, "rms_uv=10")
    monkeypatch.setattr(get_codec(codec), "read_top", lambda *_: 0)
    rest = ecgarchive.decompress(blob).channels[0].samples - WANDER
    assert rest.std() < 0.2 * WANDER.std()


@every_codec
@pytest.mark.parametrize("target", ["prdn=9", "peak_uv=40", "wwprd_h=10", "rms_uv=8,wwprd_w=9"])
def test_steering_leaves_nothing_to_correct(codec, target):
    recording = synthetic_ecg(30)
    plan = make_plan(recording, codec, target)
    assert write_container(recording, io.BytesIO(), plan).report.correction_bytes == 0


@pytest.mark.parametrize(("percent", "ratio", "prd"), [(85, 23.49, 0.9769), (96, 20.0557, 0.5933)])
def test_the_bare_epe_gives_table_5_for_record_117(data, percent, ratio, prd):
    whole = replace(ecgarchive.read(data / "mitdb/117.hea"), annotations=())
    minute = load(Excerpt(whole.select([0]), 0, 60))
    n_bytes, decoded = round_trip(minute, "epe", "none", coding="plain", epe_d4_d1=percent)
    assert 11 * 60 * 360 / 8 / n_bytes == pytest.approx(ratio, rel=0.1)
    assert by_block("prd_raw", minute.channels[0], decoded, 0)[0] == pytest.approx(prd, rel=0.1)
