"""What the tests of the CSV and FHIR readers share."""

import io
import random

from ecgarchive.container import Container, make_plan
from ecgarchive.formats import open_recording, pack

_TOKENS = (*(bytes([c]) for c in b',;.\n" \t-:0e#[]{}\0\xb5'), b"", b"1e308", b"9" * 30, b"null")


def mutations(content, n):
    """Seeded copies with a few bytes replaced by ones that mean something in text."""
    chance = random.Random(len(content))
    for _ in range(n):
        mutated = bytearray(content)
        for _ in range(chance.choice((1, 1, 2, 6))):
            at = chance.randrange(len(mutated))
            mutated[at : at + chance.choice((0, 1, 1, 5))] = chance.choice(_TOKENS)
        yield bytes(mutated[: chance.choice((None, None, None, chance.randrange(len(mutated))))])


def blob_of(path, **hints):
    sink = io.BytesIO()
    with open_recording([path], **hints) as opened:
        pack(opened, sink, make_plan(opened.source))
    return Container(sink.getvalue())
