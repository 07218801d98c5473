from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

import ecgarchive
from ecgarchive import Channel, Recording
from ecgarchive.cli.main import app
from ecgarchive.errors import SelectionError
from ecgarchive.formats import write_recording
from ecgarchive.limb_leads import WithLimbLeads, error_factor, excerpt
from ecgarchive.source import load
from tests.formats.carts import EIGHT, TWELVE, muse, noise


def pair(**second):
    a, b = noise(2)
    one = Channel(label="I", samples=a, sampling_rate=500, gain=200, baseline=9, unit="mV")
    return Recording([one, replace(one, **{"label": "II", "samples": b} | second)])


def microvolts(recording):
    return {c.label: c.physical() * c.step_uv * abs(c.gain) for c in recording.channels}


@pytest.fixture
def eight(tmp_path):
    (tmp_path / "muse.xml").write_text(muse(noise(8, 1000)), encoding="utf-8")
    return tmp_path / "muse.xml"


@pytest.mark.parametrize(
    "second",
    [{}, {"gain": -300, "baseline": 0.5}, {"gain": 0.4, "unit": "uV"}, {"gaps": ((3, 9),)}],
)
def test_the_leads_follow_from_the_electrodes_without_rounding(second):
    read = microvolts(load(WithLimbLeads(pair(**second))))
    right, left, foot = 0 * read["I"], read["I"], read["II"]
    expected = {
        "III": foot - left,
        "aVR": right - (left + foot) / 2,
        "aVL": left - (right + foot) / 2,
        "aVF": foot - (right + left) / 2,
    }
    for label, values in expected.items():
        np.testing.assert_allclose(read[label], values, atol=1e-9)


@pytest.mark.parametrize(
    "second",
    [{"label": "MLII"}, {"label": "I"}, {"sampling_rate": 250}, {"gain": 200.0001}, {"unit": ""}],
)
def test_nothing_is_offered_that_could_not_be_exact(second):
    assert not WithLimbLeads(pair(**second)).added


def test_a_recorded_lead_is_never_replaced():
    one, two = pair().channels
    offered = WithLimbLeads(Recording([one, two, replace(one, label="III")]))
    assert [channel.label for channel in offered.added] == ["aVR", "aVL", "aVF"]


def test_a_sum_beyond_32_bits_is_refused():
    with pytest.raises(SelectionError, match="32 bits"):
        load(excerpt(pair(samples=np.full(200, 2**31 - 1)), leads=["aVF"]))


def test_the_library_gives_them_on_request(eight):
    stored, twelve = ecgarchive.read(eight), ecgarchive.read(eight, derived=True)
    assert [c.label for c in stored.channels] == EIGHT
    assert [(c.label, c.derived) for c in twelve.channels] == [(n, n not in EIGHT) for n in TWELVE]
    (part,) = ecgarchive.decompress(ecgarchive.compress(stored), 1, 0.5, ["avl"]).channels
    np.testing.assert_array_equal(part.physical(), twelve.channels[4].physical()[500:750])
    (kept,) = ecgarchive.decompress(ecgarchive.compress(twelve.select(["III"]))).channels
    assert kept.derived
    with pytest.raises(SelectionError, match="derived=True"):
        stored.select(["III"])


def test_a_lossy_bound_widens_by_the_stated_factor(eight):
    blob = ecgarchive.compress(ecgarchive.read(eight), "spiht", "peak_uv=50")
    decoded = ecgarchive.decompress(blob, derived=True)
    true, lossy = microvolts(ecgarchive.read(eight, derived=True)), microvolts(decoded)
    errors = {label: np.abs(true[label] - lossy[label]).max() for label in TWELVE[2:6]}
    assert all(error <= 50 * error_factor(label) for label, error in errors.items())
    assert errors["III"] > 50
    assert decoded.channels[2].lossy == "derived from lossy leads, spiht peak_uv=50"


@pytest.mark.parametrize(("option", "labels"), [("--leads=III", ["III"]), ("--derived", TWELVE)])
def test_the_command_gives_them(eight, tmp_path, option, labels):
    blob, out = str(tmp_path / "m.ecgz"), str(tmp_path / "out.dcm")
    for command in (["compress", str(eight), "-o", blob], ["decompress", blob, "-o", out, option]):
        assert CliRunner().invoke(app, command).exit_code == 0
    assert len(ecgarchive.read(blob).channels) == 8
    expected = microvolts(ecgarchive.read(eight, derived=True).select(labels))
    np.testing.assert_allclose(
        list(microvolts(ecgarchive.read(out)).values()), list(expected.values())
    )


@pytest.mark.parametrize(
    ("name", "acquisition", "words"),
    [
        ("out.hea", {}, "derived from leads I and II,"),
        ("out.csv", {}, "[derived: from I and II]"),
        ("out.hea", {"lead_system": "EASI"}, "derived from other leads,"),
        ("out.csv", {"lead_system": "EASI"}, "[derived: from other leads]"),
    ],
)
def test_an_export_says_which_leads_they_came_from(tmp_path, name, acquisition, words):
    third = replace(pair().channels[0], label="III", derived=True)
    write_recording(Recording([third], metadata={"acquisition": acquisition}), tmp_path / name)
    assert words in (tmp_path / name).read_text(encoding="utf-8")
    assert ecgarchive.read(tmp_path / name).channels[0].derived
