"""Keep files that hold no readable samples, such as PDF reports, as a source with no channels."""

import io
import math
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

from ecgarchive.errors import FormatError
from ecgarchive.formats import interpretation
from ecgarchive.formats.base import Format, Inputs, Opened, make_magic_finder, read_at
from ecgarchive.formats.dicom import context
from ecgarchive.formats.dicom.files import open_data_set
from ecgarchive.formats.kinds import EMPTY, PDF_START
from ecgarchive.formats.limits import check_size
from ecgarchive.formats.stated import without_blanks
from ecgarchive.recording import Annotation, Channel, ChannelInfo, Span

NAME = "document"

_ENCAPSULATED_PDF = re.compile(rb"\x02\0\x02\0UI..1\.2\.840\.10008\.5\.1\.4\.1\.1\.104\.1\0", re.S)
_FILE_META_BYTES = 512
_find_dicom = make_magic_finder(b"DICM", offset=128)


@dataclass(frozen=True)
class _Document:
    """A `source.Source`. All that it holds is in its original files."""

    start_time: datetime | None
    metadata: Mapping[str, Any]
    channels: Sequence[ChannelInfo] = ()
    lengths: Sequence[int] = ()

    def read(self, spans: Sequence[Span]) -> list[Channel]:
        return []

    def read_annotations(
        self, start_s: float = -math.inf, stop_s: float = math.inf
    ) -> Iterable[Annotation]:
        return ()


def find_encapsulated_pdfs(inputs: Inputs) -> list[Path]:
    """The DICOM files whose SOP class is Encapsulated PDF."""
    dicom = _find_dicom(inputs)
    return [path for path in dicom if _ENCAPSULATED_PDF.search(read_at(path, 0, _FILE_META_BYTES))]


def open_document(path: Path, inputs: Inputs) -> Opened:
    """Take all the inputs as one document. Only an Encapsulated PDF says whose it is."""
    for each in inputs.paths:
        check_size(each.name, each.stat().st_size)
    if not any(each.stat().st_size for each in inputs.paths):
        raise FormatError(EMPTY.refusal(path))
    notes: list[str] = []
    described = next(iter(find_encapsulated_pdfs(inputs)), None)
    source = _describe(described, inputs, notes) if described else _Document(None, {"format": NAME})
    check_same_patient(source.metadata, inputs)
    return Opened(source, NAME, inputs.paths, tuple(notes))


def check_same_patient(metadata: Mapping[str, Any], inputs: Inputs) -> None:
    """Refuse an Encapsulated PDF that would follow the other files into a stranger's chart."""
    for path in find_encapsulated_pdfs(inputs):
        own, other = _identity(_describe(path, inputs, []).metadata), _identity(metadata)
        if any(own[key] != other[key] for key in own.keys() & other.keys()) or (own and not other):
            raise FormatError(
                f"{path.name} is a report that does not name the same patient as the other "
                "files; supply it by itself."
            )


def _identity(metadata: Mapping[str, Any]) -> dict[str, str]:
    patient = metadata.get("patient") or {}
    stated = {key: patient.get(key) for key in ("number", "birth_date")}
    stated["family"] = re.split(r"[\^ ,]", patient.get("name", ""))[0].casefold()
    stated["issuer"] = (metadata.get("identifiers") or {}).get("issuer")
    return without_blanks(stated)


def _describe(path: Path, inputs: Inputs, notes: list[str]) -> _Document:
    with ExitStack() as kept, open_data_set(path, kept, inputs.strict) as data_set:
        root = data_set.root
        if "EncapsulatedDocument" not in root:
            raise FormatError(f"{path.name} is cut short, or holds no PDF; export it again.")
        stated = interpretation.metadata(
            NAME,
            patient=context.read_patient(root),
            device=context.read_device(root),
            identifiers=context.read_identifiers(root),
        )
        title = root.text("DocumentTitle")
        own = {NAME: {"title": title}} if title else {}
        return _Document(context.start_time(root, notes), stated | own)


def pdf_in(content: bytes) -> bytes | None:
    """The PDF that a file is, or that it wraps as a DICOM Encapsulated PDF. None for any other."""
    if not content.startswith(b"DICM", 128):
        return content if re.match(PDF_START, content) else None
    import pydicom

    # pydicom fails on a damaged value with almost any exception, and its warnings quote values.
    with warnings.catch_warnings(action="ignore"), suppress(Exception):
        dataset = pydicom.dcmread(io.BytesIO(content))
        wrapped: bytes = dataset.EncapsulatedDocument[: dataset.get("EncapsulatedDocumentLength")]
        return wrapped if re.match(PDF_START, wrapped) else None
    return None


FORMAT = Format(name=NAME, find=find_encapsulated_pdfs, open=open_document)
