"""The periodic pass that finishes what a crash or a lost message left undone."""

from ecgarchive.archive import compression, files, jobs, resumable, totals


def sweep(nudge: jobs.Nudge) -> None:
    """Any number of processes may sweep at once."""
    files.clear_abandoned_scratch()  # first, because on a full disk the rest may fail
    jobs.recover(nudge)
    compression.drop_proven_uploads()
    totals.refresh()
    resumable.drop_expired()
