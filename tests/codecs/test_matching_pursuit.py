"""The steps of `matching-pursuit`, each against its equation or an outside reference."""

import io

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import ecgarchive
from ecgarchive.codecs.matching_pursuit import preprocessing
from ecgarchive.codecs.matching_pursuit.beats import align, cut_segments, find_fiducials, predict
from ecgarchive.codecs.matching_pursuit.dictionary import (
    SPLINES,
    build_dictionary,
    build_products,
    low_pass,
    most_atoms,
)
from ecgarchive.codecs.matching_pursuit.pursuit import add_atoms, correlate, pursue, update
from ecgarchive.container import make_plan, write_container
from ecgarchive.synthetic import synthetic_ecg
from tests.reference import assert_target_holds, by_block, recording_of

NAME = "matching-pursuit"
LEVELS = 4

# The first taps from the centre, as commonly tabulated. The next linear tap is given as 0.016975,
# which is not quite orthonormal: it should be 0.016971.
PUBLISHED = {
    "cubic": [0.766130, 0.433923, -0.050202, -0.110037, 0.032081, 0.042068],
    "linear": [0.817646, 0.397296, -0.069101, -0.051945],
}


def atom_matrix(n_samples, fiducial, margin=0):
    """Equation 2's D, an atom a row, over the beat and a margin either side."""
    dictionary, atoms = build_dictionary("cubic", LEVELS), []
    times = np.arange(-margin, n_samples + margin)
    for row, middle in enumerate(dictionary.centres):
        shift = 2 ** (LEVELS - row // 2)
        for centre in range(-shift // 2, n_samples + shift // 2):
            if (centre - fiducial) % shift == row % 2 * shift // 2:
                shape = dictionary.shapes.take(middle + times - centre, mode="clip")
                atoms.append(np.where(np.abs(times - centre) <= 10 * shift, shape, 0))
    return np.array(atoms) / 2**15


def run_pursuit(wanted, step, max_sse=0.0):
    beat, weights = np.zeros_like(wanted), np.zeros(most_atoms(LEVELS, len(wanted)), np.int64)
    tables = build_dictionary("cubic", LEVELS), build_products("cubic", LEVELS)
    return pursue(wanted, beat, *tables, 50, weights, step, max_sse), beat, weights


def written(recording, target, **options):
    sink = io.BytesIO()
    report = write_container(
        recording, sink, make_plan(recording, NAME, target, None, options)
    ).report
    return sink.getvalue(), report


@pytest.mark.parametrize("spline", SPLINES)
def test_the_filters_are_the_published_ones_and_round_the_same_anywhere(spline):
    taps = low_pass(spline)
    assert taps[20:][: len(PUBLISHED[spline])] == pytest.approx(PUBLISHED[spline], abs=2e-6)
    if spline == "linear":  # the cubic filter's tail is too long for this precision
        assert np.correlate(taps, taps, "full")[40:50:2] == pytest.approx([1, 0, 0, 0, 0], abs=1e-8)
    assert np.abs(taps * 2**15 % 1 - 0.5).min() > 1e-3


def test_the_dictionary_has_the_papers_size_and_holds_an_orthonormal_basis():
    atoms = atom_matrix(128, 50, margin=200)
    assert 0 <= len(atoms) - sum(128 // 2**i for i in range(LEVELS)) <= 2 * LEVELS
    sizes = [128 // 2 ** (LEVELS - row // 2) + 1 for row in range(2 * LEVELS)]
    rows = np.repeat(np.arange(2 * LEVELS), sizes)
    basis = atoms[(rows == 0) | (rows % 2 == 1)]
    assert np.abs(basis @ basis.T - np.eye(len(basis))).max() < 2e-3
    assert np.linalg.matrix_rank(atom_matrix(128, 50)) == 128


@pytest.mark.parametrize(("n_samples", "fiducial"), [(1, 0), (77, 30), (150, -9), (40, 301)])
def test_correlations_updates_and_synthesis_match_the_matrix(n_samples, fiducial):
    random = np.random.default_rng(n_samples)
    dictionary, products = build_dictionary("cubic", LEVELS), build_products("cubic", LEVELS)
    atoms, whole = atom_matrix(n_samples, fiducial), atom_matrix(n_samples, fiducial, 200)

    residue, found = random.normal(size=n_samples), np.zeros(most_atoms(LEVELS, n_samples))
    assert correlate(residue, dictionary, products, fiducial, found) == len(atoms)
    assert found[: len(atoms)] == pytest.approx(atoms @ residue)

    for atom, expected in enumerate(whole @ whole.T):
        found = np.zeros(len(atoms))
        update(found, LEVELS, products, fiducial, n_samples, atom, -1.0)
        assert np.abs(found - expected).max() <= 2e-3

    weights, beat = random.integers(-9, 9, len(atoms)), np.zeros(n_samples, np.int64)
    add_atoms(beat, dictionary, fiducial, weights, 100_000)
    assert beat / 100_000 == pytest.approx(weights @ atoms, abs=1e-3)


def test_a_sum_of_atoms_from_no_one_basis_is_recovered_as_those_atoms():
    atoms = atom_matrix(256, 50)
    weights = np.zeros(len(atoms), np.int64)
    weights[[3, 120, 340]] = 30, -12, 7  # scaling functions of levels 4, 2 and 1
    found = run_pursuit(np.rint(100 * weights @ atoms).astype(np.int64), 100 * 64)[2]
    assert np.array_equal(found[: len(atoms)], weights)


def test_the_pursuit_stops_at_the_goal_with_the_error_that_a_decoder_gets():
    wanted = np.cumsum(np.random.default_rng(1).integers(-40, 41, 200))
    counts = []
    for max_sse in (1e5, 1e4):
        sse, _, weights = run_pursuit(wanted, 4 * 64, max_sse)
        atoms = atom_matrix(200, 50)
        decoded = np.rint(4 * weights[: len(atoms)] @ atoms)
        assert sse == pytest.approx(((wanted - decoded) ** 2).sum(), rel=0.01)
        assert 0.7 * max_sse < sse <= max_sse
        counts.append(np.count_nonzero(weights))
    assert counts[0] < counts[1]


def test_alignment_undoes_a_detectors_jitter():
    samples = np.rint(300 * np.exp(-(((np.arange(1200) % 300 - 150) / 6) ** 2))).astype(np.int64)
    peaks = np.array([150, 453, 748, 1051])
    align(samples, peaks, 18, 4)
    assert peaks.tolist() == [150, 450, 750, 1050]


def test_a_long_pause_is_split():
    fiducials = find_fiducials(np.zeros(20_000, np.int64), 360.0, 5.0)
    assert 0 < np.diff(fiducials, prepend=0, append=20_000).max() <= 900


def test_the_prediction_is_the_previous_beat_aligned_at_its_fiducial_point():
    segments = cut_segments(np.array([10, 26, 58]), np.array([0, 50, 70]))
    assert [each[:2] for each in segments] == [(0, 20), (20, 46), (46, 50), (50, 70)]
    synthesised = np.arange(100, 170)
    assert not predict(synthesised, segments[0], True).any()
    assert predict(synthesised, segments[1], True).tolist() == [*range(104, 120)] + [119] * 10
    assert predict(synthesised, segments[3], True)[58 - 50] == synthesised[26]


def test_the_baseline_is_the_natural_cubic_spline():
    random = np.random.default_rng(2)
    places, heights = np.cumsum(random.integers(50, 400, 12)), random.integers(-900, 900, 12)
    inside = np.arange(4000).clip(places[0], places[-1])
    expected = CubicSpline(places, heights, bc_type="natural")(inside)
    assert np.abs(preprocessing.spline_baseline(places, heights, 4000) - expected).max() < 0.501


@pytest.mark.parametrize(("hz", "in_qrs", "outside"), [(20, 1, 1), (75, 1, 0), (140, 0, 0)])
def test_the_filters_switch_with_the_section(hz, in_qrs, outside):
    tone = np.rint(1000 * np.cos(2 * np.pi * hz / 360 * np.arange(720))).astype(np.int64)
    filtered = preprocessing.filter_sections(tone, np.array([360]), 360.0)
    assert np.abs(filtered - in_qrs * tone)[345:375].max() < 20
    assert np.abs(filtered - outside * tone)[100:300].max() < 20


def test_a_separate_baseline_is_added_back():
    samples = synthetic_ecg(30, n_leads=1).channels[0].samples
    recording = recording_of(samples + np.rint(500 * np.sin(np.arange(10800) / 500)).astype(int))
    blob, _ = written(recording, "none", baseline="separate", filter="sections")
    assert by_block("prdn", recording.channels[0], ecgarchive.decompress(blob).channels[0], 0) < 3


@pytest.mark.parametrize("prd", [5, 12])
def test_the_bare_method_stops_at_its_prd(prd):
    phase = np.arange(10800) % 300
    sizes = np.random.default_rng(3).uniform(500, 1500, 36).repeat(300)
    samples = sizes * (
        np.exp(-(((phase - 112) / 5) ** 2)) + np.exp(-(((phase - 200) / 18) ** 2)) / 4
    )
    recording = recording_of(np.rint(samples).astype(int) + 1024, baseline=1024)
    decoded = ecgarchive.decompress(written(recording, "none", prd=prd)[0])
    reached = by_block("prd", recording.channels[0], decoded.channels[0], 300)
    assert 0.7 * prd < reached.mean() < reached.max() < 1.02 * prd


@pytest.mark.parametrize("options", [{}, {"baseline": "separate", "filter": "sections"}])
@pytest.mark.parametrize("target", ["prdn=9", "rms_uv=15", "peak_uv=40", "wwprd_h=10"])
def test_above_the_noise_steering_leaves_nothing_to_correct(target, options):
    recording = synthetic_ecg(25, n_leads=1, ectopic_share=0.2)
    blob, report = written(recording, target, **options)
    assert report.correction_bytes == 0
    assert_target_holds(target, recording, ecgarchive.decompress(blob), 3600)


def test_noise_is_left_to_the_correction_stage():
    recording = recording_of(np.random.default_rng(6).integers(-300, 300, 3600))
    blob, report = written(recording, "prdn=9")
    assert report.correction_bytes > 0.8 * len(blob)
