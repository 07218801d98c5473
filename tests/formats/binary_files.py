"""What the tests of the binary formats share."""

import hashlib
import io
import warnings
from contextlib import suppress

import numpy as np

from ecgarchive.container import Container, make_plan
from ecgarchive.errors import FormatError
from ecgarchive.formats import open_recording, original_files, pack
from ecgarchive.formats.rebuilding.originals import ATTACHMENT
from ecgarchive.recording import Span
from ecgarchive.source import load


def opened(path, **hints):
    """The recording, and its warnings as one text."""
    with open_recording([path], **hints) as found:
        return load(found.source), " ".join(found.warnings)


def remainder_bytes(path, codec="lossless"):
    """What the blob holds besides the recording. A lossless one must give the file back."""
    sink = io.BytesIO()
    with open_recording([path]) as found:
        pack(found, sink, make_plan(found.source, codec))
    with Container(sink.getvalue()) as container:
        if codec == "lossless":
            (file,) = original_files(container)
            assert b"".join(file.read()) == path.read_bytes()
            assert file.sha256 == hashlib.sha256(path.read_bytes()).hexdigest()
        return sum(map(len, container.attachment(ATTACHMENT)))


def mutants(content, count, reach=None, alphabet=b"\0\1\x7f\x80\xff"):
    """Seeded copies with a few of the first `reach` bytes changed, and some cut short."""
    random = np.random.default_rng(len(content))
    for _ in range(count):
        data = bytearray(content)
        for at in random.integers(0, reach or len(data), random.integers(1, 5)):
            data[at] = random.choice(list(alphabet) if random.random() < 0.7 else 256)
        yield bytes(data[: random.integers(len(data))] if random.random() < 0.1 else data)


def assert_read_or_refused(contents, path, format=None):
    """Any error but a FormatError escapes. Both outcomes must occur, or little was tried."""
    outcomes = []
    for content in contents:
        path.write_bytes(content)
        outcomes.append(False)
        with suppress(FormatError), open_recording([path], format=format) as found:
            lengths = found.source.lengths
            found.source.read([Span(i, max(0, n - 5000), n) for i, n in enumerate(lengths)])
            list(found.source.read_annotations())
            outcomes[-1] = True
    assert set(outcomes) == {True, False}


def quietly(function, *arguments, **options):
    """Call a reference reader, whose warnings are not ours."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return function(*arguments, **options)
