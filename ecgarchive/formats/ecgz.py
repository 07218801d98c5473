"""Our own container as a format. It brings in the codecs, so it is imported only on use."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from ecgarchive.formats.base import Format, Inputs, Opened, with_magic
from ecgarchive.formats.rebuilding import originals
from ecgarchive.source import Progress, Source

if TYPE_CHECKING:
    from ecgarchive.container import Plan, Written


def pack(
    opened: Opened,
    sink: BinaryIO,
    plan: "Plan",
    *,
    attachments: Mapping[str, Iterable[bytes]] | None = None,
    keep_report: bool = False,
    progress: Progress | None = None,
) -> "Written":
    """Write a blob of the recording together with whatever else its files hold."""
    from ecgarchive.container import write_container

    attached = dict(attachments or {})
    if opened.files:
        attached[originals.ATTACHMENT] = originals.attachment(opened, plan.lossless)
    return write_container(
        opened.source,
        sink,
        plan,
        attachments=attached,
        keep_report=keep_report,
        progress=progress,
    )


def _open(path: Path, inputs: Inputs) -> Opened:
    from ecgarchive.container import Container

    container = Container(path)
    return Opened(container, "ecgz", (path,), sample_files=frozenset([path]), close=container.close)


def _write(source: Source, path: Path, progress: Progress | None) -> None:
    from ecgarchive.container import make_plan, write_container

    with path.open("wb") as sink:
        write_container(source, sink, make_plan(source), progress=progress)


FORMAT = Format(
    name="ecgz", extensions=(".ecgz",), find=with_magic(b"ECGZ"), open=_open, write=_write
)
