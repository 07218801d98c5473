"""The metrics straight from their definitions, sharing no code with the package."""

import warnings

import numpy as np
import pywt

from ecgarchive import Channel, Recording

MICROVOLTS = {"uV": 1, "mV": 1000}
HEURISTIC = np.array([6, 9, 7, 3, 1, 1]) / 27


def lead(samples, rate=360.0, **described):
    described = {"label": "II", "gain": 200.0, "unit": "mV", **described}
    return Channel(samples=np.asarray(samples), sampling_rate=rate, **described)


def recording_of(samples, rate=360.0, **described):
    return Recording([lead(samples, rate, **described)])


def bands(signal):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Level value of 5 is too high")
        return pywt.wavedec(signal, "bior4.4", mode="periodization", level=5)


def percent(error, base):
    error, base = np.linalg.norm(error), np.linalg.norm(base)
    return 0.0 if error == 0 else 100 * error / base if base else np.inf


def metric(name, channel, x, y):
    x, y = x.astype(float), y.astype(float)
    error = x - y
    if not error.any():
        return 0.0
    if name.endswith("_uv"):
        size = np.abs(error).max() if name == "peak_uv" else np.sqrt(np.mean(error**2))
        return size * MICROVOLTS[channel.unit] / abs(channel.gain)
    if name.startswith("prd"):
        return percent(error, x - {"prd": channel.baseline, "prdn": x.mean(), "prd_raw": 0}[name])
    original = bands(x - channel.baseline)
    sizes = np.array([np.abs(band).sum() for band in original])
    if not sizes.all():
        return np.inf
    weights = HEURISTIC if name == "wwprd_h" else sizes / sizes.sum()
    return sum(w * percent(e, c) for w, e, c in zip(weights, bands(error), original, strict=True))


def by_block(name, uploaded, decoded, block_samples):
    """A metric for each block, over the samples that are present."""
    present = ~uploaded.missing()
    step = block_samples or len(present)
    blocks = [slice(start, start + step) for start in range(0, len(present), step)]
    return np.array(
        [
            metric(name, uploaded, uploaded.samples[b][present[b]], decoded.samples[b][present[b]])
            for b in blocks
        ]
    )


def assert_target_holds(target, uploaded, decoded, block_samples):
    for before, after in zip(uploaded.channels, decoded.channels, strict=True):
        assert after.gaps == before.gaps
        assert len(after.samples) == len(before.samples)
        if target == "exact":
            assert np.array_equal(after.physical(), before.physical(), equal_nan=True)
            continue
        for name, bound in (term.split("=") for term in target.split(",")):
            worst = by_block(name, before, after, block_samples).max()
            assert worst <= float(bound) * (1 + 1e-11), f"{name} is {worst} in {before.label}"
