"""A decoder gives samples or our error, whatever its bytes, options and sampling rate."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest

from ecgarchive.codecs import all_codecs, get_codec
from ecgarchive.codecs.base import Chunk
from ecgarchive.container import make_plan
from ecgarchive.container.models import train_models
from ecgarchive.container.windows import Upload
from ecgarchive.errors import DamagedError
from ecgarchive.synthetic import synthetic_ecg
from tests.mutation import mutate_bytes

N_SAMPLES = 2160
RATES = (5e-324, 1.0, 250.0, 700.0, 1e308)


def variants():
    for codec in all_codecs():
        yield pytest.param(codec.name, {}, id=codec.name)
        for option in codec.options:
            for choice in set(option.choices) - {option.default}:
                yield pytest.param(codec.name, {option.name: choice}, id=f"{codec.name}-{choice}")


@pytest.mark.parametrize(("name", "options"), sorted(variants(), key=lambda each: each.id))
def test_a_damaged_chunk_gives_samples_or_is_refused(name, options):
    codec, recording, random = get_codec(name), synthetic_ecg(6), np.random.default_rng(7)
    header = make_plan(recording, name, options=options).header
    upload = Upload(recording, header.tracks[0], 0, N_SAMPLES)
    models = train_models(upload, header.tracks[0], header.target) if codec.trains else ()
    sound = replace(upload.setup, models=models)
    encoded = codec.encode(upload.stretch(header.target), sound)
    n_decoded = 0
    for trial in range(200):
        setup, payload = sound, encoded.chunks[0]
        if trial % 5 == 0:
            channel = replace(sound.channels[0], sampling_rate=RATES[trial // 5 % len(RATES)])
            setup = replace(sound, channels=(channel, channel))
        elif trial % 5 == 1:
            setup = replace(sound, block_samples=50)
        if trial % 3 == 0 and models:
            setup = replace(setup, models=(mutate_bytes(models[0], random), models[1]))
        elif trial % 7:
            payload = mutate_bytes(payload, random)
        with suppress(DamagedError):
            samples = codec.decode(Chunk(payload, encoded.shared, 0, N_SAMPLES), setup)
            assert (samples.shape, samples.dtype.kind) == ((2, N_SAMPLES), "i")
            n_decoded += 1
    assert n_decoded > 20
