"""What the golden archives' recipe and their tests share."""

from pathlib import Path

import numpy as np

from tests.golden.facts import sha256

FOLDER, BACKUPS = Path(__file__).parent / "archive", Path(__file__).parent / "backup"
VERSIONS = ("0.1.0", "0.2.0")  # named here, so that a missing one fails
PASSWORD = "not-a-secret"


def token_of(username):
    return f"ecg_golden-{username}"


def digests_of(leads):
    return [sha256(np.asarray(samples, "<i4").tobytes()) for samples in leads]


def answers_in(expected):
    """Yield who asked, the route and the answer."""
    for role, key in (("admin", "answers"), ("physician", "physicians_answers")):
        for site, answers in expected.get(key, {}).items():
            for route, answer in answers.items():
                yield f"{site}-{role}", route, answer


def known_part(answer, expected):
    """Answers may gain fields."""
    if isinstance(answer, dict) and isinstance(expected, dict):
        return {key: known_part(answer[key], expected[key]) for key in expected if key in answer}
    if isinstance(answer, list) and isinstance(expected, list) and len(answer) == len(expected):
        return list(map(known_part, answer, expected))
    return answer
