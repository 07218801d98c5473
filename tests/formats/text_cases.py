"""What the tests of the CSV and FHIR readers share."""

import io

from ecgarchive.container import Container, make_plan
from ecgarchive.formats import open_recording, pack


def blob_of(path, **hints):
    sink = io.BytesIO()
    with open_recording([path], **hints) as opened:
        pack(opened, sink, make_plan(opened.source))
    return Container(sink.getvalue())
