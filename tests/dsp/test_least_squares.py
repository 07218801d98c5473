import numpy as np

from ecgarchive.dsp.least_squares import add_products, solve


def test_products_and_weights_are_those_of_numpy():
    columns = np.random.default_rng(0).normal(size=(12, 100)).astype(np.float32)
    used, gram = columns[:, :91].astype(np.float64), np.zeros((12, 12))
    add_products(columns, 91, gram)
    np.testing.assert_allclose(np.triu(gram), np.triu(used @ used.T), atol=1e-3)
    expected = np.linalg.lstsq(used[:-1].T, used[-1])[0]
    np.testing.assert_allclose(solve(gram, 0.0), expected, atol=1e-4)
