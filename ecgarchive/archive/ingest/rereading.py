"""Give recordings that an earlier release stored all that today's readers find in their files.

No blob is rewritten. What is new goes into the recording's row, and into a supplement for each of
its blobs. Supplements are a cache: after a rebuild of the database they are made again.
"""

import logging
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from django.db import transaction
from django.db.models import QuerySet

from ecgarchive.archive.ingest import contents, instances
from ecgarchive.archive.integrity import failover
from ecgarchive.archive.models import Blob, Recording, Status, Supplement
from ecgarchive.archive.patients import cautions, orders, patient_models, review, search_columns
from ecgarchive.archive.patients.identity import Identity
from ecgarchive.archive.retrieval import interpretations, supplements
from ecgarchive.archive.storage import outages
from ecgarchive.archive.storage.scratch_files import scratch_folder
from ecgarchive.container import Container
from ecgarchive.errors import FormatError
from ecgarchive.formats.base import Inputs
from ecgarchive.formats.rebuilding.originals import listed_files
from ecgarchive.formats.rebuilding.supplements import WithSupplement, make_supplement
from ecgarchive.formats.zipped.members import find_zips, unpack
from ecgarchive.service.logs import describe

log = logging.getLogger(__name__)

_BATCH, _ROUND_S = 200, 4
_LARGEST_ZIP_BYTES = 2**26
_REST_ROUNDS = 720
_MISREAD = (
    "An earlier version of the archive misread this file: its channels, their lengths or their "
    "sampling rates are wrong here. Make sure that you have its original file, which this may be "
    "the only copy of. Then have an admin delete this recording, and upload the file again."
)


def due() -> QuerySet[Recording]:
    waiting = Recording.objects.filter(needs_supplement=True, has_supplement=False)
    return waiting.exclude(blob=None)


def run_due(position: int) -> int:
    """Read recordings again for a few seconds.

    `position` is the number of those that failed, such as damaged ones, and are being passed over.
    Once only they are left, it counts up from below 0 through a rest, and they are tried again.
    """
    if position < 0:
        return position + 1
    batch = list(due().order_by("pk").values_list("pk", flat=True)[position : position + _BATCH])
    if not batch:
        return -_REST_ROUNDS if position else 0
    deadline = time.monotonic() + _ROUND_S
    for recording_id in batch:
        try:
            rows = due().filter(pk=recording_id).select_related("blob", "lossless_copy")
            if recording := rows.first():
                reread(recording)
        except Exception as error:
            if outages.find_outage(error):
                raise
            log.warning("Recording %s could not be read again: %s.", recording_id, describe(error))
            position += 1
        if time.monotonic() > deadline:
            break
    return position


def reread(recording: Recording) -> None:
    fetch = patient_models.fetcher(recording)
    opened = {
        blob: failover.open_container(blob.key, blob.n_bytes, fetch)
        for blob in (recording.lossless_copy, recording.blob)
        if blob
    }
    with scratch_folder() as folder:
        made = {blob: _supplement(recording, each, folder) for blob, each in opened.items()}
        best = next(iter(opened))  # A lossless copy has all of the files.
        described = supplements.with_supplement(opened[best], made[best])
        columns = interpretations.columns_for(described.source)
        recording.findings = columns["findings"]
        files = _small_files(recording, opened[best], folder)
        instance = instances.identify(recording, files)
        columns |= {
            "documents": recording.documents or contents.documents_in(files, recording.format),
            "sop_uid": instance.sop_uid,
            "instance_digest": instance.digest or recording.instance_digest,
        }
    _save(recording, described, columns, {blob: each for blob, each in made.items() if each})


def _supplement(recording: Recording, container: Container, folder: Path) -> bytes | None:
    try:
        return make_supplement(container, folder)
    except FormatError as error:
        if outages.find_outage(error):
            raise
        log.warning("Recording %s stays as it was read: %s.", recording.pk, describe(error))
        return None


def _small_files(recording: Recording, container: Container, folder: Path) -> contents.Contents:
    """Write out the files that may be a report or a DICOM instance, but no Holter's samples."""
    files: dict[str, Path] = {}
    for number, each in enumerate(listed_files(container)):
        has_regions = any(part.regions for part in each.parts)
        is_zip = each.file.name.lower().endswith(".zip") and each.file.size <= _LARGEST_ZIP_BYTES
        is_wanted = is_zip or recording.format == "dicom" or not has_regions
        if each.is_whole and is_wanted:
            (folder / str(number)).mkdir()
            path = files[each.file.name] = folder / str(number) / Path(each.file.name).name
            with path.open("wb") as sink:
                sink.writelines(each.file.read())
    members = {}
    for number, path in enumerate(find_zips(Inputs(tuple(files.values()), True))):
        (place := folder / f"members-{number}").mkdir()
        try:
            members[path] = unpack(path, place)
        except FormatError as error:  # It was a side file, which nothing had to open.
            if outages.find_outage(error):
                raise
    return contents.unzipped(files, members)


@transaction.atomic
def _save(
    read: Recording,
    described: supplements.Described,
    columns: Mapping[str, Any],
    made: Mapping[Blob, bytes],
) -> None:
    row = Recording.objects.filter(pk=read.pk, status=Status.STORED)
    as_read = row.filter(blob=read.blob, lossless_copy=read.lossless_copy)
    if not (now := as_read.select_for_update(no_key=True).first()):
        return
    for blob, content in made.items():
        Supplement.objects.update_or_create(blob=blob, defaults={"content": content})
    source, stated = described.source, Identity.stated_in(described.source.metadata)
    found = {
        **columns,
        **search_columns.of(orders.with_order(now, columns["findings"])),
        **interpretations.status_columns(now, columns["fhir_index"]),
        "channels": list(map(interpretations.channel_row, described.uploaded, source.lengths)),
        "needs_supplement": bool(made),
        "has_supplement": bool(made),
    }
    if source.start_time and not now.start_time:
        found["start_time"] = source.start_time.isoformat()
    if stated.issuer and stated.number == now.stated_patient.get("number"):
        found["stated_patient"] = now.stated_patient | {"issuer": stated.issuer}
    changed = {name: value for name, value in found.items() if getattr(now, name) != value}
    row.update(**changed)
    if isinstance(source, WithSupplement) and source.is_misread:
        cautions.add_warning(now.pk, _MISREAD)
    if changed.keys() & {"stated_patient", "start_time"}:
        # An issuer is judged against those of the chart's other files, and they against it.
        review.request(Recording.objects.filter(patient=now.patient_id))
