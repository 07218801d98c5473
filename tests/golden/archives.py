"""What the golden archives' recipe and their tests share."""

from pathlib import Path

import numpy as np

from tests.golden.facts import sha256

FOLDER = Path(__file__).parent / "archive"
VERSIONS = ("0.1.0",)  # named here, so that a missing one fails
PASSWORD = "not-a-secret"


def token_of(username):
    return f"ecg_golden-{username}"


def digests_of(leads):
    return [sha256(np.asarray(samples, "<i4").tobytes()) for samples in leads]
