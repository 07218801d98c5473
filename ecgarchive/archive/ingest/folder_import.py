"""Import a folder of recordings, without changing any of its files."""

import os
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from enum import StrEnum
from pathlib import Path
from uuid import UUID

from django.conf import settings

from ecgarchive.archive.db.text import storable
from ecgarchive.archive.errors import RequestError
from ecgarchive.archive.ingest import compression, folder_scan, import_runs, uploads
from ecgarchive.archive.ingest.folder_numbers import OTHER_NUMBER, SHARED_CHART, FolderNumbers
from ecgarchive.archive.ingest.folder_scan import Entry
from ecgarchive.archive.ingest.import_rehearsal import Rehearsal
from ecgarchive.archive.ingest.uploads import IncomingFile, Upload
from ecgarchive.archive.integrity import mirroring
from ecgarchive.archive.jobs import job_queue
from ecgarchive.archive.models import ImportRun, Job, Recording, Status
from ecgarchive.archive.patients import cautions, corrections, filing, identity, orders
from ecgarchive.archive.patients.identity import Identity
from ecgarchive.archive.retention import repair
from ecgarchive.archive.retention.policy import Policy
from ecgarchive.archive.storage import store_marker
from ecgarchive.archive.users import sites
from ecgarchive.codecs import get_codec
from ecgarchive.errors import DamagedError, EcgArchiveError, FormatError
from ecgarchive.formats import document
from ecgarchive.formats.kinds import KEEP_AS_DOCUMENT
from ecgarchive.quality.targets import parse_target
from ecgarchive.source import Progress

UNREADABLE = (
    "It could not be read as a recording, so it is kept as a document, and whose it is could not "
    "be checked."
)

_POLL_S = 0.5
_UNDER_WAY = (Status.QUEUED, Status.COMPRESSING)


class Result(StrEnum):
    STORED = "stored"
    QUEUED = "queued"
    EARLIER = "imported earlier"
    HELD = "held"
    REFUSED = "refused"
    ELSEWHERE = "in another chart"
    REFILED = "refiled"
    WOULD_STORE = "would be stored"
    WOULD_REFILE = "would be refiled"


@dataclass(frozen=True)
class Outcome:
    """What became of one recording. Its files are named within the folder, the main one first."""

    files: Sequence[Path]
    result: Result
    reason: str = ""
    recording_id: UUID | None = None
    chart: str = ""
    warnings: Sequence[str] = ()


@dataclass(frozen=True, kw_only=True)
class FolderImport:
    """The settings of one import.

    `upload` has no files: it holds the options for every recording. `patient_from` is a key of
    `folder_numbers.NUMBER_FROM`. With `notify` the workers compress; without it, this process does.
    """

    folder: Path
    upload: Upload
    patient_from: str | None = None
    folder_wins: bool = False
    refile: bool = False
    dry_run: bool = False
    keep_unreadable: bool = False
    notify: job_queue.Notify | None = None


class Importer:
    """One run over a folder. `run` is None in a dry run."""

    def __init__(self, request: FolderImport) -> None:
        _check(request)
        self._request, self._root = request, request.folder.resolve()
        self._notify = request.notify or _notify_no_worker
        self._numbers = FolderNumbers(self._root, request.patient_from, not request.folder_wins)
        self._rehearsal, self._rehearsed = Rehearsal(), set[tuple[str, str]]()
        self._contested: list[tuple[Entry, str]] = []
        self.run: ImportRun | None = None
        if request.dry_run:
            self._site = sites.find(request.upload.site, may_create=False)
            return
        store_marker.claim_store()
        self._site = sites.find(request.upload.site)
        how = [str(self._root), asdict(request.upload), request.patient_from, request.folder_wins]
        self.run = import_runs.begin(self._site, folder_scan.digest(how))

    def outcomes(self, progress: Progress | None = None) -> Iterator[Outcome]:
        """Import the folder, and yield outcomes that account for every file in it."""
        n_files, n_done = sum(len(names) for _, _, names in os.walk(self._root)), 0
        unfinished = []
        for outcome in self._take_all():
            is_ours_to_finish = self.run and self._request.notify is None
            if outcome.result == Result.QUEUED and is_ours_to_finish:
                unfinished.append(outcome)
            else:
                yield outcome
            n_done += len(outcome.files)
            if progress:
                progress(min(1, n_done / max(n_files, 1)))
        yield from map(_await, unfinished)
        if self.run:
            import_runs.finish(self.run)
            if self._request.notify is None:
                mirroring.catch_up()

    def _take_all(self) -> Iterator[Outcome]:
        for folder, files, faults in folder_scan.walk(self._root):
            for path, reason in faults.items():
                yield Outcome([path.relative_to(self._root)], Result.REFUSED, reason)
            for entry in folder_scan.find_entries(self._site, self._request.upload, folder, files):
                if outcome := self._take(entry):
                    yield outcome
        for entry, number in self._contested:
            if outcome := self._take(entry, self._numbers.doubt(number), is_settled=True):
                yield outcome

    def _take(
        self, entry: Entry, doubt: filing.Doubt | None = None, is_settled: bool = False
    ) -> Outcome | None:
        """Return None for a file that must wait until all folders have been seen."""
        paths = [each.relative_to(self._root) for each in entry.files]
        if self.run:
            self._site.refresh_from_db()  # An import may run for days.
        upload = self._upload_for(entry, paths[0])
        try:
            with ExitStack() as held:
                if not (examined := self._examine(entry, upload, held)):
                    return self._look_back(entry, paths, upload, doubt, is_settled)
                if not is_settled and self._must_wait(entry, paths[0], examined.claim):
                    return None
                return self._add(entry, paths, examined, doubt)
        except EcgArchiveError as error:
            earlier_id = entry.earlier.pk if entry.earlier else None
            return Outcome(paths, Result.REFUSED, str(error), earlier_id)
        except OSError as error:
            if Path(error.filename or "").name not in [each.name for each in paths]:
                raise  # the archive's own disk: every later file would fail too
            return Outcome(paths, Result.REFUSED, f"It cannot be read: {error.strerror}.")

    def _examine(self, entry: Entry, upload: Upload, held: ExitStack) -> uploads.Examined | None:
        """Return None if an earlier run's recording stands.

        Files that were kept as unreadable are tried again, since a hint may now have been given.
        """
        if entry.earlier and (
            UNREADABLE not in entry.earlier.warnings or upload.format == document.NAME
        ):
            return None
        try:
            return held.enter_context(uploads.examine(self._site, upload))
        except (FormatError, DamagedError) as error:
            if entry.earlier:
                return None
            if not self._request.keep_unreadable:
                raise
            reason = str(error).replace(KEEP_AS_DOCUMENT, "").strip()
        as_document = replace(upload, format=document.NAME, sampling_rate=None, unit=None)
        examined = held.enter_context(uploads.examine(self._site, as_document))
        examined.recording.warnings += [UNREADABLE, storable(reason)]
        return examined

    def _upload_for(self, entry: Entry, path: Path) -> Upload:
        request = self._request
        upload = replace(request.upload, files=[IncomingFile(f.name, f) for f in entry.files])
        if not request.patient_from:
            return upload
        number = self._numbers.number_of(path)
        if request.folder_wins and number:
            return replace(upload, patient=number, overrules_file=True)
        return replace(upload, patient_if_unnamed=number)

    def _must_wait(self, entry: Entry, path: Path, claim: filing.Claim) -> bool:
        in_file = filing.usable_number(self._site, claim.stated)
        if is_contested := self._numbers.claim(path, claim.number, in_file):
            self._contested.append((entry, claim.number))
        return is_contested

    def _add(
        self,
        entry: Entry,
        paths: Sequence[Path],
        examined: uploads.Examined,
        doubt: filing.Doubt | None,
    ) -> Outcome:
        recording = examined.recording
        recording.warnings += self._number_warnings(paths[0], examined.claim)
        if self.run is None:
            return self._rehearse(paths, examined, doubt)
        recording.import_run = self.run
        receipt = uploads.keep(None, examined, self._notify, doubt)
        entry.remember(receipt.recording)
        outcome = self._follow_up(paths, receipt.recording, is_new=not receipt.is_repeat)
        return replace(outcome, warnings=[*receipt.notes, *outcome.warnings])

    def _number_warnings(self, path: Path, claim: filing.Claim) -> list[str]:
        if not self._numbers.differs(path, filing.usable_number(self._site, claim.stated)):
            return []
        return [OTHER_NUMBER["folder" if self._request.folder_wins else "file"]]

    def _rehearse(
        self, paths: Sequence[Path], examined: uploads.Examined, doubt: filing.Doubt | None
    ) -> Outcome:
        recording = examined.recording
        if earlier := uploads.find_repeat(recording) or uploads.find_same_instance(examined):
            return self._follow_up(paths, earlier, is_new=False)
        Policy.of(self._site).enforce_plan(examined.plan)
        warnings = cautions.all_warnings(recording)
        doubt = doubt or orders.doubt(recording, examined.claim, orders.named_by(recording))
        place = doubt or self._rehearsal.file(examined.claim)
        if isinstance(place, filing.Doubt):
            return Outcome(paths, Result.HELD, place.reason, warnings=warnings)
        number, difference = place
        is_alone = recording.instance_digest and not examined.instance.beside
        seen = (recording.instance_digest if is_alone else recording.fingerprint, number)
        is_repeat = seen in self._rehearsed
        self._rehearsed.add(seen)
        result = Result.EARLIER if is_repeat else Result.WOULD_STORE
        return Outcome(
            paths, result, chart=number, warnings=[*filter(None, [difference]), *warnings]
        )

    def _look_back(
        self,
        entry: Entry,
        paths: Sequence[Path],
        upload: Upload,
        doubt: filing.Doubt | None,
        is_settled: bool,
    ) -> Outcome | None:
        """Check that an earlier run's recording is intact, and where these options would put it."""
        recording = entry.earlier
        assert recording
        stated = Identity(**recording.stated_patient)
        number = upload.patient or filing.usable_number(self._site, stated)
        if number or upload.patient_if_unnamed:
            claim = uploads.claim_for(self._site, upload, stated)
            if not is_settled and self._must_wait(entry, paths[0], claim):
                return None
        else:
            claim = filing.Claim(self._site, recording.sent_for, stated)
        notify = self._notify if self.run else None
        is_damaged = repair.check_or_repair(recording, entry.files, notify, in_full=False)
        if is_damaged and self._request.notify is None:
            _compress(recording)
        chart = identity.find_chart(self._site, claim.number)
        is_in_place = claim.number == recording.sent_for or (chart and chart == recording.patient)
        may_be_released = recording.status == Status.HELD and self._request.refile
        if recording.is_confirmed or (is_in_place and not may_be_released):
            outcome = self._follow_up(paths, recording, is_new=False)
            if doubt and recording.patient and not recording.is_confirmed:
                return replace(outcome, warnings=[SHARED_CHART, *outcome.warnings])
            return outcome
        if self._request.refile:
            return self._refile(paths, recording, claim, doubt)
        reason = (
            f"An earlier import sent it for {recording.sent_for}, and these options give "
            f"{claim.number}. If they are right, add --refile."
        )
        return replace(_outcome(paths, recording), result=Result.ELSEWHERE, reason=reason)

    def _refile(
        self,
        paths: Sequence[Path],
        recording: Recording,
        claim: filing.Claim,
        doubt: filing.Doubt | None,
    ) -> Outcome:
        """Move a recording to the chart that today's options give, if the identity check agrees."""
        warnings = [each for each in recording.warnings if each not in OTHER_NUMBER.values()]
        warnings += self._number_warnings(paths[0], claim)
        doubt = doubt or orders.doubt(recording, claim, orders.named_by(recording))
        if self.run is None:
            rehearsed = doubt or self._rehearsal.file(claim)
            if not isinstance(rehearsed, filing.Doubt):
                number, difference = rehearsed
                recording.warnings = warnings
                expected = [*filter(None, [difference]), *cautions.other_warnings(recording)]
                return Outcome(paths, Result.WOULD_REFILE, "", recording.pk, number, expected)
            doubt = rehearsed
        elif not (doubt := doubt or corrections.refile(recording, claim, self._notify)):
            recording.warnings = warnings
            recording.save(update_fields=["warnings"])
            outcome = self._follow_up(paths, recording, is_new=True)
            is_stored = outcome.result == Result.STORED
            return replace(outcome, result=Result.REFILED) if is_stored else outcome
        result = Result.HELD if recording.status == Status.HELD else Result.ELSEWHERE
        reason = f"It cannot go to {claim.number} without an admin. {doubt.reason}"
        return replace(_outcome(paths, recording), result=result, reason=reason)

    def _follow_up(self, paths: Sequence[Path], recording: Recording, is_new: bool) -> Outcome:
        if recording.status == Status.STORED and not is_new:
            return replace(_outcome(paths, recording), result=Result.EARLIER)
        if self.run and recording.status == Status.FAILED:
            job_queue.requeue(None, recording, self._notify)
        if self.run and self._request.notify is None:
            _compress(recording)
        return _outcome(paths, recording)


def _check(request: FolderImport) -> None:
    if not request.folder.is_dir():
        raise RequestError(f"{request.folder} is not a folder; name the one that holds the files.")
    folder, home = request.folder.resolve(), settings.HOME.folder.resolve()
    if home.is_relative_to(folder):
        raise RequestError(f"{folder} holds the archive's own state; name a folder that does not.")
    if request.patient_from and request.upload.patient_if_unnamed:
        raise RequestError("Give --patient or --patient-from, not both.")
    if request.folder_wins and not request.patient_from:
        raise RequestError(
            "--folder-wins needs --patient-from, which says what part of the path wins."
        )
    get_codec(request.upload.codec)
    if request.upload.target:
        parse_target(request.upload.target)


def _compress(recording: Recording) -> None:
    """Run the recording's job in this process, unless a worker claims it first."""
    for job in recording.jobs.filter(state=Job.State.WAITING):
        compression.run(job.pk)
    recording.refresh_from_db()


def _await(outcome: Outcome) -> Outcome:
    """Wait for a job that a worker has, or whose lease from an interrupted import must expire."""
    recording = Recording.objects.get(pk=str(outcome.recording_id))
    while recording.status in _UNDER_WAY:
        time.sleep(_POLL_S)
        job_queue.recover(_notify_no_worker)
        _compress(recording)
    return _outcome(outcome.files, recording)


def _outcome(paths: Sequence[Path], recording: Recording) -> Outcome:
    final = {Status.STORED: Result.STORED, Status.HELD: Result.HELD, Status.FAILED: Result.REFUSED}
    result = final.get(Status(recording.status), Result.QUEUED)
    chart = recording.patient.number if recording.patient else ""
    warnings = cautions.all_warnings(recording)
    return Outcome(paths, result, recording.error, recording.pk, chart, warnings)


def _notify_no_worker(job_id: int) -> bool:
    return False
