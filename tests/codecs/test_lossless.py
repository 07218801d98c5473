import numpy as np

import ecgarchive

FLAC_BITS_A_SAMPLE = 4.01


def test_every_mitdb_record_round_trips_in_fewer_bits_than_flac(data):
    bits = []
    for header in sorted((data / "mitdb").glob("*.hea")):
        recording = ecgarchive.read(header)
        blob = ecgarchive.compress(recording)
        decoded = ecgarchive.decompress(blob)
        for before, after in zip(recording.channels, decoded.channels, strict=True):
            assert np.array_equal(before.samples, after.samples)
        assert decoded.annotations == recording.annotations
        bits.append(8 * len(blob) / sum(recording.lengths))
    assert len(bits) == 48
    assert np.mean(bits) < FLAC_BITS_A_SAMPLE
