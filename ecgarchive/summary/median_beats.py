"""Compute the median beats of a recording whose file has none, and find where a beat's QRS begins.

Both serve to lay one ECG over another. No interval is measured from them.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ecgarchive.dsp.qrs import Places
from ecgarchive.kernels.arrays import Floats
from ecgarchive.recording import Channel, ChannelInfo, Recording, Span, gaps_of
from ecgarchive.source import Source, sample_at
from ecgarchive.summary.scanning import analyse

STRETCH_S = 30
MOST_LEADS = 24
LEAST_BEATS = 3

_LEAST_RATE, _MOST_RATE = 60, 8000
_BEFORE_S, _AFTER_S = 0.5, 0.75  # around the middle of the QRS
_SHAPE_S, _SHIFT_S = 0.1, 0.08  # on either side of it
_SLOPE_S, _NUDGE_S = 0.01, 0.012
_ALIKE = 0.85  # correlation of the slopes in all leads
_RIVAL = 0.6  # of the largest family's size
_LEVEL_S = (0.025, 0.005)  # before the QRS onset: the PQ segment
_QUIET, _QUIET_S, _LONGEST_RISE_S = 0.06, 0.012, 0.16  # a share of the QRS's fastest change


class Computed(NamedTuple):
    """`n_used` of the `n_found` beats went into `beats`, whose QRS begins at `onset_s`."""

    beats: Recording
    onset_s: float
    n_used: int
    n_found: int


def is_usable(channel: ChannelInfo, n_samples: int) -> bool:
    """Whether this is an ECG lead with a scale in µV, and with samples enough to show a QRS."""
    is_sampled = _LEAST_RATE <= channel.sampling_rate <= _MOST_RATE and n_samples > 1
    return bool(channel.is_ecg and channel.step_uv and is_sampled)


def compute(source: Source) -> Computed | None:
    """The median of the beats of the dominant shape in the first STRETCH_S, lead by lead.

    None if fewer than LEAST_BEATS are alike.
    """
    leads = _read_leads(source)
    sound = [lead for lead in leads if not lead.status]
    places = _find_places(sound)
    if len(places) < LEAST_BEATS:
        return None
    rate = leads[0].sampling_rate
    family = _dominant_family(_slopes(_microvolts(sound), rate), places, rate)
    if len(family) < LEAST_BEATS:
        return None
    before, after = round(_BEFORE_S * rate), round(_AFTER_S * rate)
    signal = _microvolts(leads)
    is_sound = [not lead.status for lead in leads]
    rough = _median(_without_wander(signal, family, -before, after), family, before, after)
    onset = _onset(rough[is_sound], rate, before)
    first, stop = (onset - before - round(each * rate) for each in _LEVEL_S)
    medians = _median(_without_wander(signal, family, first, stop), family, before, after)
    if np.isnan(medians).all():
        return None
    channels = [_as_channel(lead, values) for lead, values in zip(leads, medians, strict=True)]
    return Computed(Recording(channels), onset / rate, len(family), len(places))


def qrs_onset_s(beats: Recording) -> float:
    """Find the QRS onset of a cart's beats as for computed ones, since carts differ by some ms."""
    rate = beats.channels[0].sampling_rate
    signal = _microvolts([each for each in beats.channels if each.sampling_rate == rate])
    for mark in beats.annotations:
        is_onset = mark.channel is None and mark.text.casefold() == "qrs onset"
        if is_onset and 0 < (near := round((mark.onset_s + _SHIFT_S / 2) * rate)) < signal.shape[1]:
            return _onset(signal, rate, near) / rate
    # At a fast rate the beat's neighbours show too, and the beat itself is the nearest the middle.
    speed, n_known = _speed(signal, rate), (~np.isnan(signal)).any(axis=0).sum()
    runs = gaps_of(speed >= 0.7 * speed.max())
    start, stop = min(runs, key=lambda run: abs(run[0] - 0.4 * n_known))
    return _onset(signal, rate, start + int(speed[start:stop].argmax())) / rate


def matched_onset_s(beats: Recording, onset_s: float, other: Recording, other_s: float) -> float:
    """Move an onset by a few ms, to where the QRS best matches the other's, if the two are alike.

    On a steep wave a few ms would look like a change. Unlike complexes stay joined at their onsets.
    """
    theirs = {lead.label: lead for lead in other.channels}
    pairs = [(lead, theirs[lead.label]) for lead in beats.channels if lead.label in theirs]
    if not pairs:
        return onset_s

    def shape(side: int, at_s: float) -> Floats:
        times_s = at_s + np.arange(-_SLOPE_S, _LONGEST_RISE_S, 0.002)
        rows = [
            np.interp(times_s * lead.sampling_rate, np.arange(len(values)), values)
            for lead in (pair[side] for pair in pairs)
            for values in _microvolts([lead])
        ]
        slopes = _slopes(np.array(rows), 500).ravel()
        return slopes / max(float(np.linalg.norm(slopes)), 1e-9)

    fixed, tries_s = shape(1, other_s), onset_s + np.linspace(-_NUDGE_S, _NUDGE_S, 25)
    scores = [fixed @ shape(0, at_s) for at_s in tries_s]
    return round(float(tries_s[np.argmax(scores)]), 6) if max(scores) >= _ALIKE else onset_s


def levels_mv(beats: Recording, onset_s: float) -> list[float]:
    """Each lead's level in the PQ segment, against which its ST segment is read."""
    levels = []
    for lead in beats.channels:
        first, stop = (max(0, round((onset_s - each) * lead.sampling_rate)) for each in _LEVEL_S)
        values = _microvolts([lead])[0, first : stop + 1]
        known = values[~np.isnan(values)]
        levels.append(float(known.mean()) / 1000 if len(known) else 0.0)
    return levels


def _read_leads(source: Source) -> list[Channel]:
    """The ECG leads that share the first one's sampling rate."""
    usable = [
        (index, each.sampling_rate)
        for index, each in enumerate(source.channels)
        if is_usable(each, source.lengths[index])
    ]
    spans = [
        Span(index, 0, min(source.lengths[index], sample_at(STRETCH_S, rate)))
        for index, rate in usable
        if rate == usable[0][1]
    ]
    return source.read(spans[:MOST_LEADS]) if spans else []


def _microvolts(leads: Sequence[Channel]) -> Floats:
    """A row for each lead, NaN where it is missing."""
    signal = np.full((len(leads), max(len(lead.samples) for lead in leads)), np.nan)
    for row, lead in zip(signal, leads, strict=True):
        row[: len(lead.samples)] = lead.physical() * abs(lead.gain) * (lead.step_uv or np.nan)
    return signal


def _as_channel(lead: Channel, microvolts: Floats) -> Channel:
    """In the lead's own steps, so that the limb leads can be derived from I and II as ever."""
    steps = np.nan_to_num(microvolts / (lead.step_uv or np.nan)) * np.sign(lead.gain)
    samples = np.rint(steps).clip(-(2**31), 2**31 - 1).astype(np.int32)
    return replace(lead, samples=samples, baseline=0, gaps=gaps_of(np.isnan(microvolts)))


def _find_places(leads: Sequence[Channel]) -> Places:
    if not leads:
        return np.zeros(0, np.int64)
    places = np.rint(analyse(Recording(leads)).beats_s * leads[0].sampling_rate).astype(np.int64)
    return places[places < max(len(lead.samples) for lead in leads)]


def _slopes(signal: Floats, rate: float) -> Floats:
    """The mean of the next _SLOPE_S less that of the last, which noise barely moves."""
    width = max(1, round(_SLOPE_S * rate))
    padded = np.pad(signal, [(0, 0), (width, width - 1)], "edge")
    means = sliding_window_view(padded, width, axis=1).mean(axis=2)
    return np.nan_to_num(means[:, width:] - means[:, :-width])


def _speed(signal: Floats, rate: float) -> Floats:
    return np.asarray(np.linalg.norm(_slopes(signal, rate), axis=0))


def _windows(signal: Floats, places: Places, before: int, after: int, fill: float) -> Floats:
    """By beat, lead and sample."""
    padded = np.pad(signal, [(0, 0), (before, after)], constant_values=fill)
    return np.stack([padded[:, at : at + before + after] for at in places])


def _dominant_family(slopes: Floats, places: Places, rate: float) -> Places:
    """The places of the commonest shape, lined up. Of two as common, as in bigeminy, the later."""
    reach, shift = round(_SHAPE_S * rate), round(_SHIFT_S * rate)
    wide = _windows(slopes, places, reach + shift, reach + shift, 0)
    shapes = wide[:, :, shift : shift + 2 * reach].reshape(len(places), -1)
    shapes = shapes / np.maximum(np.linalg.norm(shapes, axis=1, keepdims=True), 1e-9)
    likeness, lags = np.full((len(places),) * 2, -1.0), np.zeros((len(places),) * 2, np.int64)
    for lag in range(0, 2 * shift + 1, max(1, round(rate / 1000))):
        moved = wide[:, :, lag : lag + 2 * reach].reshape(len(places), -1)
        scores = shapes @ moved.T / np.maximum(np.linalg.norm(moved, axis=1), 1e-9)
        lags[scores > likeness] = lag - shift
        likeness = np.maximum(likeness, scores)
    is_like = likeness >= _ALIKE
    centre = _choose_centre(is_like, likeness, np.diff(places))
    return np.unique((places + lags[centre])[is_like[centre]].clip(0, slopes.shape[1] - 1))


def _choose_centre(is_like: NDArray[np.bool_], likeness: Floats, intervals: Places) -> int:
    """The most typical beat of the largest family, unless that comes early and has a rival."""
    merits = (likeness * is_like).sum(axis=1)
    first = int(merits.argmax())
    is_apart = ~(is_like & is_like[first]).any(axis=1)
    second = int((merits * is_apart).argmax())
    if not is_apart[second] or is_like[second].sum() < max(2, _RIVAL * is_like[first].sum()):
        return first
    first_wait, second_wait = (np.median(intervals[is_like[n, 1:]]) for n in (first, second))
    return second if first_wait < 0.9 * second_wait else first


def _without_wander(signal: Floats, places: Places, first: int, stop: int) -> Floats:
    """Subtract a spline through each beat's mean from `first` to `stop` samples after its place."""
    from scipy.interpolate import CubicSpline  # slow to import

    stop = max(stop, first + 1)
    whole = places[(places + first >= 0) & (places + stop <= signal.shape[1])]
    steady = signal.copy()
    for row in steady:
        knots = np.array([row[at + first : at + stop].mean() for at in whole])
        if (known := ~np.isnan(knots)).sum() > 1:
            times = whole[known] + (first + stop) / 2
            row -= CubicSpline(times, knots[known])(np.arange(len(row)).clip(times[0], times[-1]))
    return steady


def _median(signal: Floats, places: Places, before: int, after: int) -> Floats:
    """NaN where fewer than LEAST_BEATS have a sample."""
    windows = _windows(signal, places, before, after, np.nan)
    is_known = (~np.isnan(windows)).sum(axis=0) >= LEAST_BEATS
    return np.where(is_known, np.nanmedian(np.where(is_known, windows, 0), axis=0), np.nan)


def _onset(beats: Floats, rate: float, near: int) -> int:
    """Go back from the fastest change near a place, to the last stretch where all leads rest."""
    speed, reach = _speed(beats, rate), round(_SHIFT_S * rate)
    first = max(0, near - reach)
    peak = first + int(speed[first : near + reach + 1].argmax())
    first, width = max(0, peak - round(_LONGEST_RISE_S * rate)), max(1, round(_QUIET_S * rate))
    if peak - first < width:
        return first
    unrest = sliding_window_view(speed[first:peak], width).max(axis=1)
    quiet = np.flatnonzero(unrest <= unrest.min() + _QUIET * speed[peak])
    return first + int(quiet[-1]) + width
