"""Run the maintenance tasks, in limited batches, on a schedule that all machines share."""

import logging
import threading
import time
from collections.abc import Callable
from functools import partial

from django.conf import settings
from django.db import connection

from ecgarchive.archive.audit import heads, personal_details
from ecgarchive.archive.audit import listing as audit_listing
from ecgarchive.archive.dicom import index as dicom_index
from ecgarchive.archive.exchange import inbox, outbox
from ecgarchive.archive.ingest import analysing, rereading
from ecgarchive.archive.integrity import orphans, verification
from ecgarchive.archive.jobs import job_queue, leases
from ecgarchive.archive.ledger import checking, writing
from ecgarchive.archive.patients import duplicates, review
from ecgarchive.archive.periodic import mirror_upkeep
from ecgarchive.archive.reading import indexing
from ecgarchive.archive.retention import ageing, deletion, repair
from ecgarchive.archive.streams import upkeep

log = logging.getLogger(__name__)

_LOOK_EVERY_S = 5


def run_due(notify: job_queue.Notify) -> None:
    """Run each task that is due. A task that fails does not stop the others."""
    tasks: dict[str, tuple[Callable[[int], int], float]] = {
        "retention": (
            _each(deletion.erase_due, deletion.drop_expired_copies, deletion.remove_discards),
            30,
        ),
        "scrub": (personal_details.scrub_after_erasures, 5),
        "audit": (heads.advance_if_behind, 5),
        "audit tallies": (_each(audit_listing.tally_due), 5),
        "ageing": (_each(partial(ageing.enqueue_due, notify)), 30),
        "verify": (_each(verification.check_due), 5),
        "repair": (_each(partial(repair.enqueue_due, notify)), 10),
        "review": (_each(review.run_due, duplicates.index_due), 5),
        "reread": (rereading.run_due, 1),
        "index": (_each(indexing.run_due), 1),
        "dicom": (dicom_index.run_due, 1),
        "analyse": (_each(analysing.run_due), 1),
        "ledger": (_each(writing.write_backlog), 1),
        "ledger check": (checking.check_shard, checking.ROUND_S),
        "outbox": (_each(outbox.forget_sent, inbox.forget_old), 60),
        "sent results": (outbox.note_sent_in_ledger, 5),
        "orphans": (orphans.scan_shard, 120),
    }
    for name, (task, pause_s) in tasks.items():
        try:
            leases.run_if_due(name, task, pause_s)
        except Exception:
            log.exception("The task %s failed, and will run again.", name)
            connection.close()


def run_for_ever(notify: job_queue.Notify) -> None:
    """Keep running the tasks that are due.

    Give this its own thread, so that reading a large blob does not delay the recovery pass.
    """
    if settings.MIRROR_STORE:
        threading.Thread(target=mirror_upkeep.run_for_ever, daemon=True).start()
    threading.Thread(target=upkeep.run_for_ever, args=[notify], daemon=True).start()
    while True:
        time.sleep(_LOOK_EVERY_S)
        run_due(notify)


def _each(*steps: Callable[[], object]) -> Callable[[int], int]:
    def task(position: int) -> int:
        for step in steps:
            step()
        return position

    return task
