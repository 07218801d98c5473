"""Wrap a source to change its metadata, without reading or copying its samples."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np

from ecgarchive.formats.interpretation import IDENTITY_WARNING, identifiers_in
from ecgarchive.recording import Annotation, Channel, ChannelInfo, Recording, Span, gaps_of
from ecgarchive.source import Source, median_beats_of, whole_of

_DETAILS = ("number", "name", "birth_date")
_FILLERS = (-(2**15), 2**15 - 1)


class View:
    """A source's samples. A subclass changes what is said about them."""

    def __init__(self, source: Source) -> None:
        self._source, self.whole = source, whole_of(source)
        self.channels: Sequence[ChannelInfo] = source.channels
        self.lengths: Sequence[int] = source.lengths
        self.start_time: datetime | None = source.start_time

    @property
    def metadata(self) -> Mapping[str, Any]:
        return self._source.metadata

    @property
    def median_beats(self) -> Recording | None:
        return median_beats_of(self._source)

    def read(self, spans: Sequence[Span]) -> list[Channel]:
        return self._source.read(spans)

    def read_annotations(
        self, start_s: float = -math.inf, stop_s: float = math.inf
    ) -> Iterable[Annotation]:
        return self._source.read_annotations(start_s, stop_s)


class Redescribed(View):
    """A view whose subclass gives the channels other descriptions."""

    def read(self, spans: Sequence[Span]) -> list[Channel]:
        return [
            self.channels[span.channel].with_samples(channel.samples, channel.gaps)
            for span, channel in zip(spans, super().read(spans), strict=True)
        ]


def beats_to_draw(source: Source) -> Recording | None:
    """The median beats, with gaps where a cart has padded them with a 16-bit extreme, unsaid."""
    beats = median_beats_of(source)
    return beats and replace(
        beats,
        channels=[
            each.with_samples(
                each.samples, gaps_of(each.missing() | np.isin(each.samples, _FILLERS))
            )
            for each in beats.channels
        ],
    )


class WithMetadata(View):
    """The same recording, with `keys` added to its metadata or in place of those that it has."""

    def __init__(self, source: Source, keys: Mapping[str, Any]) -> None:
        super().__init__(source)
        self._keys = dict(keys)

    @property
    def metadata(self) -> Mapping[str, Any]:
        return {**super().metadata, **self._keys}


class WithPatient(View):
    """The same recording, with `patient` in place of what its metadata says of one.

    Comments that repeat a replaced number, name or birth date go too, and so do the issuer of a
    replaced number and the age that followed from a replaced birth date. `warning` says how the
    file's patient differs from this one.
    """

    def __init__(self, source: Source, patient: Mapping[str, str], warning: str = "") -> None:
        super().__init__(source)
        self._patient, self._warning = dict(patient), warning

    @property
    def metadata(self) -> Mapping[str, Any]:
        metadata = {**super().metadata, "patient": self._patient}
        if self._warning:
            metadata[IDENTITY_WARNING] = self._warning
        stated = super().metadata.get("patient")
        stated = stated if isinstance(stated, Mapping) else {}
        replaced = [key for key in _DETAILS if stated.get(key) != self._patient.get(key)]
        _drop_comments(metadata, [stated.get(key) for key in replaced])
        if "number" in replaced:
            _drop_keys(metadata, "identifiers", ["issuer"])
        if "birth_date" in replaced and stated.get("birth_date"):
            _drop_keys(metadata, "acquisition", ["age_years"])
        return metadata


class WithoutOrder(View):
    """The same recording, without the study, order and visit that its file names.

    They are another patient's if the recording was taken under the wrong number, and a system
    that received them would join the recording to that patient's study.
    """

    @property
    def metadata(self) -> Mapping[str, Any]:
        metadata = dict(super().metadata)
        known = identifiers_in(metadata)
        of_order = [key for key in known if key != "issuer"]
        _drop_comments(metadata, [known[key] for key in of_order])
        _drop_keys(metadata, "identifiers", of_order)
        _drop_keys(metadata, "dicom", ["study_id", "study_date", "study_time"])
        if isinstance(own := metadata.get("fhir"), Mapping):
            metadata["fhir"] = own = dict(own)
            _drop_keys(own, "links", ["identifier", "basedOn", "encounter"])
        return metadata


def _drop_keys(metadata: dict[str, Any], part: str, keys: Sequence[str]) -> None:
    if isinstance(known := metadata.get(part), Mapping):
        metadata[part] = {key: value for key, value in known.items() if key not in keys}


def _drop_comments(metadata: dict[str, Any], outdated: Iterable[object]) -> None:
    patterns = [re.compile(rf"(?<!\w){re.escape(str(old))}(?!\w)") for old in outdated if old]
    if isinstance(comments := metadata.get("comments"), list):
        metadata["comments"] = [
            line for line in comments if not any(old.search(str(line)) for old in patterns)
        ]
