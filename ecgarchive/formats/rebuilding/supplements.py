"""Give an earlier release's blob what today's readers find in the files that it keeps.

No blob is rewritten. A supplement is a small lossless .ecgz with no samples: it holds the metadata,
the median beats, the channels' descriptions and, if they have changed, the annotations.
"""

import io
import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from datetime import datetime
from itertools import zip_longest
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import numpy as np

from ecgarchive.errors import FormatError
from ecgarchive.formats import fhir
from ecgarchive.formats.rebuilding.originals import listed_files, reporting_damage
from ecgarchive.formats.rebuilding.reopening import (
    can_be_read,
    plain_names,
    reopen,
    write_for_reading,
)
from ecgarchive.formats.views import Redescribed
from ecgarchive.recording import Annotation, ChannelInfo, Recording
from ecgarchive.source import Source, median_beats_of

if TYPE_CHECKING:
    from ecgarchive.container import Container

_HAS_MARKS, _IS_MISREAD = "supplement_has_annotations", "supplement_is_misread"
_READ_AGAIN = ("statements", "measurements", "readings", "comments")
_NO_SAMPLES = np.zeros(0, np.int32)


def make_supplement(container: "Container", scratch: Path | None = None) -> bytes | None:
    """Read a blob's files or remainders again, lossless or lossy, and keep what is new.

    Args:
        container: The open blob.
        scratch: A folder for temporary files. None takes the system's.

    Returns:
        The bytes to give to `WithSupplement`. None if the blob has it all already, or keeps
        nothing to read: it was made from chosen leads, or is lossy and left its file out.

    Raises:
        FormatError: Today's reader refuses the files.
        DamagedError: The blob is damaged.
    """
    files, rest = listed_files(container), fhir.document_without_samples(container.metadata)
    if not files or not container.channels:
        return None
    if not all(map(can_be_read, files)):
        if not rest:
            return None
        bare = [channel.with_samples(_NO_SAMPLES) for channel in container.header.channels]
        metadata = _merged(container.metadata, fhir.metadata_of_document(rest))
        return _packed(container, Recording(bare, container.start_time, (), metadata))
    with TemporaryDirectory(prefix=".ecgarchive-", dir=scratch) as folder:
        paths = [Path(folder, name) for name in plain_names(files)]
        for each, path in zip(files, paths, strict=True):
            with reporting_damage():
                write_for_reading(each, container, path)
        with reopen(paths, container) as opened:
            return _packed(container, _compared(container, opened.source))


def _merged(stored: Mapping[str, Any], read: Mapping[str, Any]) -> dict[str, Any]:
    return {key: stored[key] for key in stored if key not in _READ_AGAIN} | dict(read)


def _compared(container: "Container", read: Source) -> Recording:
    stored = container.header.channels
    places = _places(container, read)
    channels = [
        each if place is None else _described_as(each, read.channels[place])
        for each, place in zip(stored, places, strict=True)
    ]
    kept = [-1 if place is None else place for place in places]
    pairs = zip_longest(
        (mark.among(kept) for mark in read.read_annotations()), container.read_annotations()
    )
    has_marks = any(new != old for new, old in pairs)
    flags = {_HAS_MARKS: has_marks, _IS_MISREAD: not _has_same_shape(container, read)}
    return Recording(
        [channel.with_samples(_NO_SAMPLES) for channel in channels],
        container.start_time or read.start_time,
        [mark.among(kept) for mark in read.read_annotations()] if has_marks else (),
        _merged(container.metadata, read.metadata) | {key: True for key in flags if flags[key]},
        median_beats_of(read),
    )


def _has_same_shape(stored: Source, read: Source) -> bool:
    """A rate that is worked out from a column of times may differ a little between releases."""
    then, today = (
        sorted(zip(each.lengths, (c.sampling_rate for c in each.channels), strict=True))
        for each in (stored, read)
    )
    return len(then) == len(today) and all(
        old[0] == new[0] and math.isclose(old[1], new[1], rel_tol=1e-3)
        for old, new in zip(then, today, strict=True)
    )


def _places(stored: Source, read: Source) -> list[int | None]:
    """Where each stored channel is among those read today, if that is certain."""
    shapes = [
        [(c.sampling_rate, n) for c, n in zip(each.channels, each.lengths, strict=True)]
        for each in (stored, read)
    ]
    if shapes[0] == shapes[1]:
        return list(range(len(shapes[0])))
    labels = [channel.label for channel in read.channels]
    counts = Counter(labels) + Counter(channel.label for channel in stored.channels)
    return [
        labels.index(c.label) if c.label in labels and counts[c.label] == 2 else None
        for c in stored.channels
    ]


def _described_as(stored: ChannelInfo, read: ChannelInfo) -> ChannelInfo:
    """The calibration stays, because the stored samples are in it."""
    return replace(
        stored,
        label=read.label,
        source_label=read.source_label,
        lossy=stored.lossy or read.lossy,
        derived=stored.derived or read.derived,
        status=read.status,
        skew_s=read.skew_s,
    )


def _packed(container: "Container", supplement: Recording) -> bytes | None:
    from ecgarchive.container import make_plan, write_without_report

    def described(channels: Iterable[ChannelInfo]) -> list[list[object]]:
        return [[getattr(each, field.name) for field in fields(ChannelInfo)] for each in channels]

    if (
        supplement.metadata == container.metadata
        and supplement.start_time == container.start_time
        and described(supplement.channels) == described(container.header.channels)
        and (supplement.median_beats is None or container.median_beats is not None)
    ):
        return None
    write_without_report(supplement, sink := io.BytesIO(), make_plan(supplement))
    return sink.getvalue()


class WithSupplement(Redescribed):
    """A blob's samples, with what its supplement says of them."""

    def __init__(self, container: "Container", supplement: bytes) -> None:
        from ecgarchive.container import Container

        super().__init__(container)
        self._supplement = said = Container(supplement)
        if len(said.channels) != len(container.channels):
            raise FormatError("The supplement belongs to another recording; make it again.")
        self.start_time: datetime | None = said.start_time
        self.channels = [
            replace(new, lossy=_history(new, before, after))
            for new, before, after in zip(
                said.channels, container.header.channels, container.channels, strict=True
            )
        ]

    @property
    def metadata(self) -> Mapping[str, Any]:
        said = self._supplement.metadata
        return {key: said[key] for key in said if key not in (_HAS_MARKS, _IS_MISREAD)}

    @property
    def is_misread(self) -> bool:
        """Whether today's reader finds other channels, rates or lengths than the blob holds."""
        return _IS_MISREAD in self._supplement.metadata

    @property
    def median_beats(self) -> Recording | None:
        return self._supplement.median_beats or super().median_beats

    def read_annotations(
        self, start_s: float = -math.inf, stop_s: float = math.inf
    ) -> Iterable[Annotation]:
        if self._supplement.metadata.get(_HAS_MARKS):
            return self._supplement.read_annotations(start_s, stop_s)
        return super().read_annotations(start_s, stop_s)


def _history(found: ChannelInfo, before: ChannelInfo, after: ChannelInfo) -> str:
    """A loss that was found only now came before that of the blob's own codec."""
    return after.lossy if before.lossy else ", then ".join(filter(None, (found.lossy, after.lossy)))
