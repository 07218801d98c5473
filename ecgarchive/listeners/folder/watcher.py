"""Take recordings from a folder once they have stopped changing, and move them aside when stored.

The folder itself is the list of what is to do. After a crash, whatever is still there is sent
again, and the archive recognises the repeat.
"""

import logging
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from uuid import UUID

from django.conf import settings

from ecgarchive.archive.db.text import storable
from ecgarchive.archive.exchange import peers
from ecgarchive.archive.jobs import job_queue
from ecgarchive.archive.models import Recording, Status
from ecgarchive.archive.storage import outages
from ecgarchive.archive.users import sites
from ecgarchive.errors import DamagedError, EcgArchiveError, FormatError
from ecgarchive.formats.grouping import group_files
from ecgarchive.formats.kinds import KEEP_AS_DOCUMENT
from ecgarchive.listeners.folder import scanning, taking
from ecgarchive.listeners.folder.journal import Journal
from ecgarchive.listeners.folder.moving import Mover, Outcome
from ecgarchive.listeners.folder.scanning import Sighting, State
from ecgarchive.listeners.folder.taking import Watch
from ecgarchive.service.home import SetupError
from ecgarchive.service.logs import describe, describe_unexpected

log = logging.getLogger(__name__)

PATIENCE = 6
"""What cannot be read may be incomplete, so it gets this many times as long to settle."""

MAX_CRASHES = 3

_SCAN_EVERY_S, _PAUSE_IN_OUTAGE_S = 1, 5
_ROUND_S = 10
_MAX_REMEMBERED = 10_000
_OUTCOMES = {
    Status.STORED: Outcome.STORED,
    Status.HELD: Outcome.HELD,
    Status.FAILED: Outcome.REFUSED,
}


def check_folder(folder: Path) -> Path:
    """Return the folder's full path, or refuse it."""
    root, home = folder.resolve(), settings.HOME.folder.resolve()
    if not root.is_dir():
        raise SetupError(f"Cannot watch {folder}: it is not a folder.")
    stores = (settings.BLOB_STORE, settings.MIRROR_STORE or {})
    own = [Path(at).resolve() for each in stores if (at := each.get("OPTIONS", {}).get("root"))]
    own += [home / settings.HOME.scratch.name, home / settings.HOME.queue.name]
    if any(root.is_relative_to(each) or each.is_relative_to(root) for each in own):
        raise SetupError(f"Cannot watch {folder}: it overlaps the archive's own files.")
    return root


def prepare(folder: Path, site: str | None, patient_from: str | None) -> Watch:
    root = check_folder(folder)
    found = sites.for_command(None, "--watch-site") if site is None else sites.find(site)
    return Watch(root, found, patient_from)


def run(watch: Watch, notify: job_queue.Notify) -> None:
    watcher = Watcher(watch, notify)
    while True:
        try:
            watcher.look()
        except Exception as error:
            outage = outages.find_outage(error)
            log.warning(
                "The watched folder must wait (%s).", describe(outage or error), exc_info=not outage
            )
            time.sleep(_PAUSE_IN_OUTAGE_S)
        time.sleep(_SCAN_EVERY_S)


@dataclass
class _Taken:
    """Files that wait for their recording to be stored, or once they have a `place`, to move."""

    files: dict[Path, State]
    recording_id: UUID | None = None
    place: Path | None = None
    reason: str = ""
    is_stuck: bool = False


class Watcher:
    def __init__(
        self, watch: Watch, notify: job_queue.Notify, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._watch, self._notify, self._clock = watch, notify, clock
        self._scanner = scanning.Scanner(watch.root, list(Outcome))
        self._mover, self._journal = Mover(watch.root), Journal(watch.root, "reading")
        self._taken: list[_Taken] = []
        self._latest: dict[Path, UUID] = {}  # the recording that each main file last gave
        self._unreadable: dict[Path, Sighting] = {}
        self._wanted: set[Path] = set()  # by recordings that are not taken yet
        self._outage: Exception | None = None

    def look(self) -> None:
        """Make one round. An outage raises its error, and leaves the files where they are."""
        self._mover.finish_after_crash(self._clock())
        self._mover.bring_back_changed(self._clock())
        now_s = self._clock()
        folders = self._scanner.scan(now_s)
        seen = {path: each for files in folders for path, each in files.items()}
        self._unreadable = {p: it for p, it in self._unreadable.items() if seen.get(p) == it}
        self._taken = [each for each in self._taken if each.place or _is_unchanged(each, seen)]
        self._wanted, self._outage = set(), None
        if not (seen or self._taken):
            return
        with peers.unit_of_work():
            for files in folders:
                self._take_settled(files, now_s)
            self._move_finished()
        if self._outage:
            raise self._outage

    def _take_settled(self, files: Mapping[Path, Sighting], now_s: float) -> None:
        taken = {item for each in self._taken for item in each.files.items()}
        whole = [path for path in files if not scanning.is_unfinished(path)]
        new = [path for path in whole if (path, files[path].state) not in taken]
        due = {path for path in new if self._is_due(path, files[path], now_s)}
        if not (due or (new and self._taken)):
            return
        # A set may still be arriving, so a file waits for all others of its stem.
        changed_s: dict[str, float] = defaultdict(lambda: float("-inf"))
        for path, each in files.items():
            stem = scanning.stem_of(path)
            changed_s[stem] = max(changed_s[stem], each.since_s)
        plain, others = ([p for p in new if files[p].state.is_plain == it] for it in (True, False))
        groups = group_files(plain, [path for path in whole if files[path].state.is_plain])
        for group in [*groups, *([path] for path in others)]:
            quiet_s = now_s - max(changed_s[scanning.stem_of(path)] for path in group)
            has_time = self._clock() - now_s < _ROUND_S  # or a flood would keep all in place
            is_ready = has_time and due.intersection(group) and quiet_s >= settings.WATCH_SETTLE_S
            if is_ready and (done := self._take({path: files[path] for path in group}, quiet_s)):
                self._taken.append(done)
            else:
                self._wanted.update(group)

    def _is_due(self, path: Path, sighting: Sighting, now_s: float) -> bool:
        factor = PATIENCE if path in self._unreadable else 1
        return now_s - sighting.since_s >= factor * settings.WATCH_SETTLE_S

    def _take(self, group: Mapping[Path, Sighting], quiet_s: float) -> _Taken | None:
        """Return None if the files must be tried again."""
        taken = _Taken({path: each.state for path, each in group.items()})
        main, names = next(iter(group)), sorted(map(str, group))
        crashed_on, n_crashes = self._journal.left_over or ([], 0)
        n_crashes *= crashed_on == names
        if n_crashes >= MAX_CRASHES:
            self._journal.left_over = None
            self._journal.clear()
            return self._refuse(taken, f"The archive stopped {n_crashes} times while reading it.")
        try:
            with self._journal.noting([names, n_crashes + 1]), peers.unit_of_work():
                earlier_id = self._latest.get(main)
                recording = taking.take(self._watch, taken.files, self._notify, earlier_id)
        except taking.StillChangingError:
            return None
        except Exception as error:
            if outages.find_outage(error) or isinstance(error, OSError | SetupError):
                self._outage = error  # Others are still tried: the disk may be too full for one.
                return None
            is_expected = isinstance(error, EcgArchiveError)
            if not is_expected:
                log.exception("A file in the watched folder could not be taken.")
            may_be_incomplete = isinstance(error, FormatError | DamagedError) or not is_expected
            if may_be_incomplete and quiet_s < PATIENCE * settings.WATCH_SETTLE_S:
                self._unreadable |= group
                return None
            reason = describe_unexpected(error)
            return self._refuse(taken, str(error) if is_expected else reason)
        self._latest.pop(main, None)
        taken.recording_id = self._latest[main] = recording.pk
        if len(self._latest) > _MAX_REMEMBERED:
            del self._latest[next(iter(self._latest))]
        return taken

    def _refuse(self, taken: _Taken, reason: str) -> _Taken:
        taken.place = self._mover.new_place(Outcome.REFUSED)
        taken.reason = storable(reason.replace(KEEP_AS_DOCUMENT, "").strip())
        peers.refuse(taking.PROTOCOL, "", "", taken.reason, str(taken.place), self._watch.site)
        return taken

    def _move_finished(self) -> None:
        self._ask_for_outcomes()
        # Two WFDB records may share a file, which then goes with the last of them.
        n_users = Counter(path for each in self._taken for path in each.files)
        for taken in [each for each in self._taken if each.place]:
            assert taken.place
            own = {
                path: state
                for path, state in taken.files.items()
                if n_users[path] == 1 and not (path in self._wanted and len(taken.files) > 1)
            }
            try:
                self._mover.move(own, taken.place, taken.reason, self._clock())
            except OSError as error:
                if not taken.is_stuck:
                    log.error("Files cannot be moved to %s: %s.", taken.place, error.strerror)
                taken.is_stuck = True
            else:
                self._taken.remove(taken)
                n_users.subtract(taken.files.keys())

    def _ask_for_outcomes(self) -> None:
        waiting = [each for each in self._taken if not each.place]
        rows = Recording.objects.filter(deleted_at=None).only("status", "error")
        found = rows.in_bulk([each.recording_id for each in waiting])
        for taken in waiting:
            if (recording := found.get(taken.recording_id)) is None:
                self._refuse(taken, "An admin deleted its recording before the files were moved.")
            elif (outcome := _OUTCOMES.get(Status(recording.status))) == Outcome.REFUSED:
                self._refuse(taken, f"Recording {recording.pk} failed. {recording.error}")
            elif outcome:
                taken.place = self._mover.new_place(outcome)
                if outcome == Outcome.HELD:
                    taken.reason = f"Recording {recording.pk} is held. {recording.error}"


def _is_unchanged(taken: _Taken, seen: Mapping[Path, Sighting]) -> bool:
    return all(path in seen and seen[path].state == state for path, state in taken.files.items())
