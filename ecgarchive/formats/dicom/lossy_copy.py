"""Copy a DICOM file whose samples were altered, marking it as lossy and as a new instance."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

from ecgarchive.formats.base import Inputs
from ecgarchive.formats.channel_notes import write_note
from ecgarchive.formats.dicom import uids, vocabulary
from ecgarchive.formats.dicom.elements import (
    IMPLICIT,
    ITEM,
    ITEM_END,
    SEQUENCE_END,
    UNDEFINED_LENGTH,
    Item,
    Syntax,
    pack_head,
    tag_of,
    usual_vr,
)
from ecgarchive.formats.dicom.files import open_data_set
from ecgarchive.formats.dicom.groups import read_groups
from ecgarchive.formats.dicom.values import LO, line
from ecgarchive.recording import ChannelInfo

_TRANSFER_SYNTAXES = {
    Syntax(False, "<"): "1.2.840.10008.1.2",
    Syntax(True, "<"): "1.2.840.10008.1.2.1",
    Syntax(True, ">"): "1.2.840.10008.1.2.2",
}
_SIGNATURES = ("DigitalSignaturesSequence", "MACParametersSequence")  # which no longer hold

Encoded = Iterator[bytes]
Places = Mapping[tuple[int, int], ChannelInfo]
"""The altered channels, by their group's number and their place in it."""


def copy_as_lossy(given: Path, path: Path, channels: Sequence[ChannelInfo], inputs: Inputs) -> None:
    """Every other element keeps its bytes. `channels` are the file's, with their lossy marks."""
    from pydicom.dataset import FileMetaDataset
    from pydicom.filewriter import write_file_meta_info

    with ExitStack() as kept, open_data_set(given, kept) as data_set, path.open("wb") as sink:
        root = data_set.root
        strips, _ = read_groups(root, inputs, [])
        places = [(group.number, column.place) for group in strips for column in group.columns]
        altered = {at: each for at, each in zip(places, channels, strict=False) if each.lossy}
        meta = FileMetaDataset()
        meta.MediaStorageSOPClassUID = root.text("SOPClassUID")  # type: ignore[assignment]
        meta.MediaStorageSOPInstanceUID = uids.PENDING_UID  # type: ignore[assignment]
        meta.TransferSyntaxUID = _TRANSFER_SYNTAXES[root.syntax]  # type: ignore[assignment]
        sink.write(bytes(128) + b"DICM")
        write_file_meta_info(sink, meta)  # type: ignore[arg-type]
        sink.writelines(_data_set(root, altered))
    uids.seal(path)


def _data_set(root: Item, altered: Places) -> Encoded:
    how = " and ".join(dict.fromkeys(channel.lossy for channel in altered.values()))
    series = uids.derive_uid(root.text("StudyInstanceUID"), root.text("SeriesInstanceUID"), how)
    numbered = enumerate(root.items("WaveformSequence"), start=1)
    groups = (_group(item, number, altered) for number, item in numbered)
    changes = {
        **_texts(root, SOPInstanceUID=uids.PENDING_UID, SeriesInstanceUID=series),
        **_texts(root, SeriesDescription=_described(how, root.value("SeriesDescription"))),
        **_sequence(root, "WaveformSequence", groups),
        **{tag_of(keyword): iter(()) for keyword in _SIGNATURES},
    }
    return _elements(root, changes)


def _described(how: str, before: bytes = b"") -> bytes:
    """What was there follows the mark, if there is room for the whole of it."""
    mark = line(vocabulary.LOSSY_PREFIX + how, LO).encode("ascii", "replace")
    both = mark + b"; " + before.strip(b"\0 ")
    return both if before.strip(b"\0 ") and len(both) <= LO else mark


def _group(item: Item, number: int, altered: Places) -> Encoded:
    """Every group is DERIVED, because readers prefer an ORIGINAL one to the rest."""
    placed = enumerate(item.items("ChannelDefinitionSequence"))
    channels = (_channel(each, altered.get((number, place))) for place, each in placed)
    changes = _sequence(item, "ChannelDefinitionSequence", channels)
    return _elements(item, changes | _texts(item, WaveformOriginality="DERIVED"))


def _channel(item: Item, altered: ChannelInfo | None) -> Encoded:
    if altered is None:
        return _elements(item, {})
    changes = _texts(item, ChannelDerivationDescription=_described(altered.lossy))
    if note := vocabulary.private_element(item):
        changes[note.tag] = _text(item.syntax, note.tag, "UT", write_note(altered).encode())
    return _elements(item, changes)


def _elements(item: Item, changes: Mapping[int, Encoded]) -> Encoded:
    for tag in sorted({*item.elements, *changes}):
        if tag in changes:
            yield from changes[tag]
        elif tag & 0xFFFF:  # element 0 is its group's length, which is retired and would be wrong
            element = item.elements[tag]
            n_bytes = UNDEFINED_LENGTH if element.is_delimited else element.n_bytes
            yield pack_head(item.syntax, tag, element.vr, n_bytes)
            yield from item.reader.pieces(element)
            if element.is_delimited:
                yield pack_head(
                    IMPLICIT if element.vr == "UN" else item.syntax, SEQUENCE_END, "", 0
                )


def _text(syntax: Syntax, tag: int, vr: str, data: bytes) -> Encoded:
    data += (b"\0" if vr == "UI" else b" ") * (len(data) % 2)
    yield pack_head(syntax, tag, vr, len(data)) + data


def _texts(item: Item, **values: str | bytes) -> dict[int, Encoded]:
    by_tag = {tag_of(k): v.encode() if isinstance(v, str) else v for k, v in values.items()}
    return {tag: _text(item.syntax, tag, usual_vr(tag), data) for tag, data in by_tag.items()}


def _sequence(owner: Item, keyword: str, items: Iterator[Encoded]) -> dict[int, Encoded]:
    tag = tag_of(keyword)
    vr = owner.elements[tag].vr
    inner = IMPLICIT if vr == "UN" else owner.syntax

    def encoded() -> Encoded:
        yield pack_head(owner.syntax, tag, vr, UNDEFINED_LENGTH)
        for item in items:
            yield pack_head(inner, ITEM, "", UNDEFINED_LENGTH)
            yield from item
            yield pack_head(inner, ITEM_END, "", 0)
        yield pack_head(inner, SEQUENCE_END, "", 0)

    return {tag: encoded()}
