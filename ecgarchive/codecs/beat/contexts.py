"""Entropy coding of quantised coefficients, band by band from the coarsest.

A weighted sum of *clues* foretells a coefficient's size, and picks the contexts that code it. Its
sign is foretold from the signs round it by a small model that learns as it goes.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ecgarchive.codecs.beat.quantiser import (
    STEPS_PER_OCTAVE,
    UNIT_BITS,
    Steps,
    band_group,
    level_of,
    next_state,
    unit_run,
    unit_size,
    units_of,
)
from ecgarchive.codecs.beat.transform import Integers, band_edges
from ecgarchive.dsp.jit import inlined, kernel, unsigned, wide
from ecgarchive.dsp.rangecoder import (
    HALF,
    NUMBER_CONTEXTS,
    Coder,
    Model,
    code_bit,
    code_uint,
    code_weighted,
    is_decoding,
)

CLUES = (
    "one",
    "last",
    "last but one",
    "recent",
    "phase",
    "parent",
    "near parent",
    "guide",
    "other",
)
N_CLUES = len(CLUES)
LAST, LAST_BUT_ONE = 1, 2
N_SIGN_CLUES = 8
N_CLASSES = 7  # of band, by frequency

SIZE_BITS = 8  # clues, their weights and the foretold size are in 256ths
TABLED_SIZES = 8 << SIZE_BITS  # larger sizes have low bits stored raw
_GRADE_STARTS = [0, 2]
while _GRADE_STARTS[-1] < TABLED_SIZES:
    _GRADE_STARTS.append(_GRADE_STARTS[-1] + max(2, _GRADE_STARTS[-1] // 4))
GRADES = np.searchsorted(_GRADE_STARTS[1:], np.arange(TABLED_SIZES), side="right").astype(np.uint8)
N_GRADES = int(GRADES[-1]) + 1
N_RUNGS = 4  # contexts for the unary steps of an index
LONGEST_UNARY = 14
LARGEST_CLUE = 1 << 20
LARGEST_INDEX = 1 << 44

_LADDER = N_GRADES * 2 * N_RUNGS
_ESCAPE = N_CLASSES * _LADDER
_EMPTY = _ESCAPE + NUMBER_CONTEXTS
RUN = 8  # coefficients that are coded as one where all is calm
_CALM = 64  # in 256ths: about the chance that a run is not all zero
_CALM_BITS = 16
_FIRST_STIR = 1 << (_CALM_BITS - 4)
_RUNS = _EMPTY + 2
_PRIOR_USES = 100
_RUN_PRIORS = ((4 * np.arange(_CALM // 4) + 2) * 200 - HALF) * 256 + _PRIOR_USES // 4
_PHASES = 256
_NEVER = 1 << 40
_SIGN_BITS = 12
_SIGN_RATE = 13


class Priors(NamedTuple):
    """What was fitted beforehand, by class of band."""

    size_weights: Integers  # first without another lead, then with one
    sign_weights: Integers
    chances: Integers  # in 65536ths, that an index passes a rung: by grade, quantiser and rung


class Learnt(NamedTuple):
    model: Model
    size_weights: Integers
    sign_weights: Integers


class Scene(NamedTuple):
    """What both ends know before a signal's coefficients. Any array may be empty."""

    steps: Steps
    guide: Integers  # coefficients of the prediction, whose errors tend to follow it
    other: Integers  # units of the lead before
    beats: Integers  # samples at which templates begin
    octave: int  # of the sampling rate, above 360 Hz


def new_learnt(priors: Priors) -> Learnt:
    model = np.zeros(_RUNS + _CALM // 4, np.int32)
    model[_RUNS:] = _RUN_PRIORS
    model[:_ESCAPE].reshape(N_CLASSES, -1)[:] = (priors.chances.ravel() - HALF) * 256 + _PRIOR_USES
    return Learnt(model, priors.size_weights, priors.sign_weights.copy())


@inlined
def band_class(level: int, octave: int) -> int:
    return min(max(level - 1 - octave, 0), N_CLASSES - 1)


@inlined
def grade_of(size: int) -> tuple[int, int]:
    """A foretold size's grade, and how many low bits of the index go raw."""
    n_raw = 0
    while size >= TABLED_SIZES:
        size >>= 1
        n_raw += 1
    return wide(GRADES[unsigned(size)]), n_raw


@inlined
def _code_index(
    coder: Coder, model: Model, ladder: int, n_raw: int, is_due: bool, index: int
) -> int:
    """`is_due`: it is known not to be zero."""
    high = 1 if is_due else 0
    while high < LONGEST_UNARY and code_bit(
        coder, model, unsigned(ladder + min(high, N_RUNGS - 1)), 1 if index >> n_raw > high else 0
    ):
        high += 1
    if high == LONGEST_UNARY:
        high += code_uint(coder, model, _ESCAPE, (index >> n_raw) - LONGEST_UNARY)
        high = min(high, LARGEST_INDEX >> n_raw)
    for bit in range(n_raw - 1, -1, -1):
        high = high << 1 | code_weighted(coder, HALF, index >> bit & 1)
    return high


@inlined
def _at(values: Integers, k: int) -> int:
    return values[unsigned(k)] if unsigned(wide(k)) < unsigned(len(values)) else 0


@inlined
def _size(values: Integers, k: int) -> int:
    return min(abs(_at(values, k)), LARGEST_CLUE)


@inlined
def _are_zero(parents: Integers, other: Integers, k: int) -> bool:
    """Whether a run's parents, and the other lead's coefficients beside it, are all zero."""
    any_bits = 0
    for value in parents[k >> 1 : (k + RUN) >> 1]:
        any_bits |= value
    for value in other[k : k + RUN]:
        any_bits |= value
    return any_bits == 0


@inlined
def _code_run(coder: Coder, model: Model, run: Integers, stir: int, is_coding: bool) -> int:
    """How many zeros a run begins with."""
    n_zeros = 0 if not (is_coding and is_decoding(coder)) else RUN
    while n_zeros < RUN and run[n_zeros] == 0:
        n_zeros += 1
    if not is_coding:
        return n_zeros
    if not code_bit(coder, model, _RUNS + (stir >> 2), 1 if n_zeros < RUN else 0):
        return RUN
    place = 0
    for bit in range(2, -1, -1):
        place = place << 1 | code_weighted(coder, HALF, n_zeros >> bit & 1)
    return place


@inlined
def _lean(value: int) -> int:
    return min(max(value, -3), 3)


@inlined
def _code_sign(coder: Coder, weights: Integers, clues: tuple[int, ...], is_negative: bool) -> bool:
    """The chance of a minus is (1 + z / (1 + |z|)) / 2, for z the weighted sum of the clues."""
    total = 0
    for index in range(N_SIGN_CLUES):
        total += weights[index] * clues[index]
    chance = HALF + (total * (HALF - 64)) // ((1 << _SIGN_BITS) + abs(total))
    bit = code_weighted(coder, chance, 1 if is_negative else 0)
    for index in range(N_SIGN_CLUES):
        weights[index] += (
            ((bit << 16) - chance) * clues[index] + (1 << (_SIGN_RATE - 1))
        ) >> _SIGN_RATE
    return bit != 0


@inlined
def _code_band(
    coder: Coder,
    learnt: Learnt,
    scene: Scene,
    units: Integers,
    edges: Integers,
    band: int,
    phases: Integers,
    notes: NDArray[np.int32],
    is_coding: bool,
) -> None:
    start, stop, level = edges[band], edges[band + 1], level_of(band, len(edges) - 1)
    parent_start = edges[max(band - 1, 1)]
    own, parents = units[start:stop], units[parent_start:start]
    guide, parents_guide = scene.guide[start:stop], scene.guide[parent_start:start]
    other, kind = scene.other[start:stop], band_class(level, scene.octave)
    w, sign_weights, offsets = (
        learnt.size_weights[min(len(other), 1), kind],
        learnt.sign_weights[kind],
        scene.steps.bands,
    )
    coarser = offsets[band_group(level + 1)] - offsets[band_group(level)]
    inherit = unit_size(min(max(coarser, -24), 24) + 4 * STEPS_PER_OCTAVE) >> 4
    phase_bits, calm = min(max(level - 1, 2 + scene.octave, 0), level + 2), phases[2 * _PHASES :]
    state = last = before_last = recent = lasting = beat = unit_stop = per_unit = 0
    origin, next_origin = -_NEVER, scene.beats[0] if len(scene.beats) else _NEVER
    k = calm_at = busy = 0
    while k < len(own):
        if k >= unit_stop:
            unit, unit_stop = unit_run(scene.steps, level, k, len(own))
            per_unit = (1 << (32 + UNIT_BITS)) // unit
        time = (k << level) + (1 << level >> 1)
        while next_origin <= time:
            origin, beat = next_origin, beat + 1
            next_origin = scene.beats[beat] if beat < len(scene.beats) else _NEVER
        phase = min((time - origin) >> phase_bits, _PHASES - 1)
        is_due = False
        if k & (RUN - 1) == 0:
            calm[calm_at] += ((busy << _CALM_BITS) - calm[calm_at]) >> 4
            calm_at, busy = phase << phase_bits >> (level + 2), 0
            stir = (calm[calm_at] >> (_CALM_BITS - SIZE_BITS)) + (lasting >> (SIZE_BITS - 1))
            if (
                stir < _CALM
                and k + RUN <= len(own)
                and state + last + before_last == 0
                and _are_zero(parents, other, k)
            ):
                n_zeros = _code_run(coder, learnt.model, own[k : k + RUN], stir, is_coding)
                for skipped in range(k, k if is_coding else min(k + n_zeros + 1, k + RUN)):
                    notes[0, skipped + start] = stir >> 2
                k, recent, lasting = (
                    k + n_zeros,
                    recent - (recent * n_zeros >> 4),
                    lasting - (lasting * n_zeros >> 6),
                )
                if n_zeros == RUN:
                    continue
                is_due = True
        parent, side, cell = k >> 1, 2 * (k & 1) - 1, unsigned(2 * phase)
        guided = (min(abs(_at(guide, k)), 1 << 30) * per_unit) >> 27  # in 32nds of a unit
        clues = (
            4,
            last << SIZE_BITS,
            before_last << SIZE_BITS,
            recent >> SIZE_BITS,
            phases[cell] >> SIZE_BITS,
            _size(parents, parent) * inherit,
            _size(parents, parent + side) * inherit,
            min(guided, 64) + min(guided, 512),
            _size(other, k) << SIZE_BITS,
        )
        size = 0
        for clue in range(N_CLUES):
            size += w[clue] * clues[clue]

        value = own[unsigned(k)]
        if is_coding:
            grade, n_raw = grade_of(size >> SIZE_BITS)
            ladder = kind * _LADDER + (2 * grade + (state & 1)) * N_RUNGS
            index = _code_index(
                coder, learnt.model, ladder, 0 if is_due else n_raw, is_due, (abs(value) + 1) >> 1
            )
        else:
            index = (abs(value) + 1) >> 1
            notes[0, start + k] = min(
                (size - w[LAST] * clues[LAST] - w[LAST_BUT_ONE] * clues[LAST_BUT_ONE]) >> SIZE_BITS,
                1 << 30,
            )
            for clue in range(N_CLUES if len(notes) > 1 and not is_due else 0):
                notes[1 + clue, start + k] = min(clues[clue], 1 << 30)
        if index and (is_coding or len(notes) > 1):
            lean = np.sign(_at(guide, k)) if guided > 64 else 0
            agreement = _lean(_at(own, k - 1)) * np.sign(_at(guide, k - 1))
            for near in (parent, parent + side):
                agreement += _lean(_at(parents, near)) * np.sign(_at(parents_guide, near))
            sign_clues = (
                _lean(_at(own, k - 1)),
                _lean(_at(own, k - 2)),
                _lean(_at(own, k - 3)),
                _lean(_at(parents, parent)),
                _lean(_at(parents, parent + side)),
                _lean(_at(parents, parent - side)),
                _lean(_at(other, k)),
                lean * _lean(agreement),
            )
            if is_coding:
                is_negative = _code_sign(coder, sign_weights, sign_clues, value < 0)
                own[k] = value = -units_of(state, index) if is_negative else units_of(state, index)
            else:
                for clue in range(N_SIGN_CLUES):
                    notes[1 + N_CLUES + clue, start + k] = sign_clues[clue]

        state = next_state(state, index, index + last + before_last == 0)
        before_last, last = last, min(abs(value), LARGEST_CLUE)
        fine = last << 2 * SIZE_BITS
        recent += (fine - recent) >> 4
        lasting += (fine - lasting) >> 6
        seen = phases[cell + unsigned(1)] = min(phases[cell + unsigned(1)] + 1, 16)
        phases[cell] += (fine - phases[cell]) >> (seen + 3 >> 2)
        k, busy = k + 1, busy | (1 if index else 0)


@kernel
def walk(
    coder: Coder, learnt: Learnt, scene: Scene, units: Integers, notes: NDArray[np.int32]
) -> None:
    """Code `units`, which a decoder passes as zeros. Given rows of `notes`, fill those instead.

    Row 0 takes the foretold size without the last two values' share. Any further rows take the
    clues and the sign's clues.
    """
    edges, phases = band_edges(len(units)), np.empty(3 * _PHASES, np.int64)
    was_used = 1
    for band in range(len(edges) - 1):
        for phase in range(len(phases)):
            phases[phase] = 0 if phase < 2 * _PHASES else _FIRST_STIR
        if len(notes):
            _code_band(coder, learnt, scene, units, edges, band, phases, notes, False)
            continue
        is_used = 1
        if edges[band + 1] - edges[band] >= 32:
            is_used = 0
            for k in range(edges[band], edges[band] if is_decoding(coder) else edges[band + 1]):
                is_used |= 1 if units[k] else 0
            was_used = is_used = code_bit(coder, learnt.model, _EMPTY + was_used, is_used)
        if is_used:
            _code_band(coder, learnt, scene, units, edges, band, phases, notes, True)


def code_units(coder: Coder, learnt: Learnt, scene: Scene, units: Integers) -> None:
    walk(coder, learnt, scene, units, np.zeros((0, 0), np.int32))
