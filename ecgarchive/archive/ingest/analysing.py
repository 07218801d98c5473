"""Scan a long recording for its events: at upload, or later if its blob lacks them.

What is found at upload goes into the blob. No blob is rewritten, so what is found later goes into
the database. That is a cache, which is made again after a rebuild.
"""

import logging
import time
from dataclasses import replace

from django.db import transaction
from django.db.models import QuerySet

from ecgarchive import summary
from ecgarchive.archive.integrity import failover
from ecgarchive.archive.models import LateAnalysis, Recording
from ecgarchive.archive.models.recordings import SCANNED_ABOVE_S, TO_SCAN, Scan
from ecgarchive.archive.retrieval import analyses, reads, supplements
from ecgarchive.archive.storage import outages
from ecgarchive.service.logs import describe
from ecgarchive.source import Source, duration_s

log = logging.getLogger(__name__)

_BATCH, _ROUND_S = 200, 4
_ATTEMPTS_WITH_A_SCAN = 2  # After those, the scan may be what kills the worker.


def make_attachments(recording: Recording, upload: Source, attempt: int) -> dict[str, list[bytes]]:
    """Scan an upload once. If that fails, the recording is stored without what it would find."""
    made = {}
    try:
        if duration_s(upload) <= SCANNED_ABOVE_S:
            overview = summary.summarise(upload)
        elif attempt > _ATTEMPTS_WITH_A_SCAN:
            return {}
        else:
            found = summary.analyse(upload)
            overview = found.summary
            made[analyses.ATTACHMENT] = [bytes(replace(found, summary=None))]
        return {summary.ATTACHMENT: [bytes(overview)]} | made if overview else made
    except Exception as error:
        if outages.find_outage(error):
            raise
        log.warning("Recording %s is stored with no summary: %s.", recording.pk, describe(error))
        return {}


def due() -> QuerySet[Recording]:
    return Recording.objects.filter(TO_SCAN).exclude(blob=None)


def run_due() -> None:
    """Scan recordings for a few seconds. One that fails waits until a physician opens it."""
    due().filter(scan=Scan.RUNNING).update(scan=Scan.FAILED)  # It ended the last process.
    deadline = time.monotonic() + _ROUND_S
    for recording in list(due().order_by("-scan").select_related("blob", "lossless_copy")[:_BATCH]):
        row = Recording.objects.filter(pk=recording.pk)
        row.update(scan=Scan.RUNNING)
        try:
            _scan(recording)
        except Exception as error:
            if outages.find_outage(error):
                row.update(scan=recording.scan)
                raise
            log.warning("Recording %s could not be scanned: %s.", recording.pk, describe(error))
            row.update(scan=Scan.FAILED)
        if time.monotonic() > deadline:
            break


def _scan(recording: Recording) -> None:
    container, whole = reads.open_whole(recording, is_shared=False)
    row = Recording.objects.filter(pk=recording.pk)
    if analyses.ATTACHMENT in container.attachment_names:
        row.update(scan=Scan.DONE)
        return
    if (copy := recording.lossless_copy) and not copy.fault:
        container = failover.open_container(copy.key, copy.n_bytes)
        whole = supplements.described(recording, copy, container).source
    content = bytes(summary.analyse(whole))
    with transaction.atomic():
        if row.update(scan=Scan.DONE, analysis_bytes=len(content)):  # unless it has been erased
            LateAnalysis.objects.update_or_create(
                recording=recording, defaults={"content": content, "is_exact": container.lossless}
            )
