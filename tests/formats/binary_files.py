"""What the tests of the binary formats share."""

import hashlib
import io
import warnings

from ecgarchive.container import Container, make_plan
from ecgarchive.formats import open_recording, original_files, pack
from ecgarchive.formats.rebuilding.originals import ATTACHMENT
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


def quietly(function, *arguments, **options):
    """Call a reference reader, whose warnings are not ours."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return function(*arguments, **options)
