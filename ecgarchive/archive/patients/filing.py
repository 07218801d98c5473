"""Decide whether a recording may go into a chart, or must be held for an admin.

Every way into the archive ends in `file`. docs/patients.md states the rules for its users.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ecgarchive.archive.db.cached_query import CachedQuery
from ecgarchive.archive.db.text import number_key
from ecgarchive.archive.models import Patient, Site
from ecgarchive.archive.patients import charts, identity
from ecgarchive.archive.patients.identity import Identity
from ecgarchive.archive.patients.issuers import comparable
from ecgarchive.formats.stated import blank_if_placeholder, is_placeholder_number

NUMBER, ISSUER = "record number", "issuer"
SIMILAR_NUMBER = (
    "A new chart was opened, although another has nearly the same record number. Admins see both "
    "among the likely duplicates."
)

# What people type to get past a cart's prompt. Each is also someone's real number somewhere.
_MADE_UP_NUMBER = re.compile(r"(\d)\1{4,}|0?123456(7(8(90?)?)?)?|987654321|(abc|asdf|xyz)\w?")
_WITH_NUMBER_KEY = CachedQuery(lambda: Patient.objects.only("id"), "number_key", 2)


@dataclass(frozen=True)
class Doubt:
    """Why a recording may be another patient's. `reason` holds no detail of any patient."""

    reason: str
    differing: tuple[str, ...] = (NUMBER,)


@dataclass(frozen=True)
class Known:
    """What a chart says of its patient, and what the files in it say."""

    details: Identity
    files: Sequence[Identity] = ()


@dataclass(frozen=True)
class Claim:
    """A file's details, and the record number that it was sent for.

    `is_asked` means that the sender gave that number, and `overrules_file` that it counts even
    though the file states another.
    """

    site: Site
    number: str
    stated: Identity
    is_asked: bool = False
    overrules_file: bool = False


def usable_number(site: Site, stated: Identity) -> str:
    """Return the record number that a file states, unless it is a placeholder."""
    return "" if is_placeholder(site, stated.number) else stated.number


def is_placeholder(site: Site, number: str) -> bool:
    return (
        not blank_if_placeholder(number)
        or is_placeholder_number(number)
        or _is_listed_placeholder(site, number)
    )


def _is_listed_placeholder(site: Site, number: str) -> bool:
    return number_key(number) in map(number_key, site.placeholder_numbers)


def file(claim: Claim) -> tuple[Patient, bool] | Doubt:
    """Return the chart, locked until the commit, and whether it is new; or why there is none.

    The comparison is made under the lock, so that two strangers who arrive at once cannot both
    be the first in a chart.
    """
    if doubt := doubt_number(claim):
        return doubt
    stated = stated_for(claim)
    chart, is_new = charts.lock_or_create(claim.site, claim.number, stated)
    known = Known(Identity.of(chart)) if is_new else known_of(chart)
    if not is_new and (doubt := doubt_details(claim, known)):
        return doubt
    if fills_chart(stated, known, is_new):
        charts.fill_blanks(chart, stated)
    return chart, is_new


def fills_chart(stated: Identity, known: Known, is_new: bool) -> bool:
    """Tell whether a file that is being filed may fill in the blank details of its chart."""
    is_same = not identity.compare(stated, known.details).differing
    return is_same and bool(is_new or stated.number) and not _would_estrange(stated, known)


def _would_estrange(stated: Identity, known: Known) -> bool:
    """Tell whether filling a chart from a file would make it contradict another of its files.

    That file would then no longer be compared with later ones.
    """
    filled = replace(stated, **known.details.known())
    return any(
        identity.compare(other, filled).is_other_patient
        and not identity.compare(other, known.details).is_other_patient
        for other in known.files
    )


def has_similar_number(chart: Patient) -> bool:
    if all(each.pk == chart.pk for each in _WITH_NUMBER_KEY.all(chart.number_key)):
        return False
    similar = Patient.objects.filter(site=chart.site_id, number_key=chart.number_key)
    return similar.exclude(pk=chart.pk).exists()


def known_of(chart: Patient) -> Known:
    live = chart.recordings.filter(deleted_at=None)
    stated = live.order_by().values_list("stated_patient", flat=True).distinct()
    return Known(Identity.of(chart), [Identity(**each) for each in stated if each])


def stated_for(claim: Claim) -> Identity:
    """Return the file's details, without a record number that does not count."""
    number = usable_number(claim.site, claim.stated)
    if number and not (claim.overrules_file and number != claim.number):
        return claim.stated
    return replace(claim.stated, number="", issuer="")


def doubt_number(claim: Claim) -> Doubt | None:
    """Check the record number and its issuer, whatever the chart holds."""
    site, stated = claim.site, stated_for(claim)
    if not claim.number:
        return Doubt("The file states no record number, or only a placeholder.")
    if _is_listed_placeholder(site, claim.number):
        return Doubt("The record number is one that this site's carts write when they have none.")
    if stated.number not in ("", claim.number):
        chart = identity.find_chart(site, claim.number)
        if chart is None or chart != identity.find_chart(site, stated.number):
            return Doubt(identity.describe_difference([NUMBER]))
    return doubt_issuer(site, stated)


def doubt_issuer(site: Site, stated: Identity) -> Doubt | None:
    if stated.issuer and site.issuers and _issuer(site, stated):
        return Doubt("The file's record number is from another issuer than this site.", (ISSUER,))
    return None


def doubt_details(claim: Claim, known: Known) -> Doubt | None:
    """Compare a file with a chart, and with the other files in it.

    The chart alone is not enough: it may be blank, and two files that each differ from it in one
    detail can differ from each other in two.
    """
    stated = stated_for(claim)
    match = identity.compare(stated, known.details)
    is_unsupported = not (stated.number or match.agreeing) and set(match.differing) - {identity.SEX}
    if match.is_other_patient or is_unsupported:
        return Doubt(identity.describe_difference(match.differing), match.differing)
    # A file that contradicts the chart is there by an admin's decision, and speaks for no other.
    files = [f for f in known.files if not identity.compare(f, known.details).is_other_patient]
    for other in files:
        if (between := identity.compare(stated, other)).is_other_patient:
            words = identity.list_in_words(between.differing)
            reason = f"The file gives another {words} than a recording that is in this chart."
            return Doubt(reason, between.differing)
    issuers = {_issuer(claim.site, f) for f in files if f.issuer and f.number == stated.number}
    if stated.issuer and issuers and _issuer(claim.site, stated) not in issuers:
        return Doubt(
            "The file's record number is from another issuer than this chart's.", (ISSUER,)
        )
    if _may_be_made_up(claim, stated) and not set(match.agreeing) - {identity.SEX}:
        return Doubt(
            "The record number looks like a cart's default, and no name or birth date shows that "
            "this is the same patient."
        )
    return None


def _may_be_made_up(claim: Claim, stated: Identity) -> bool:
    is_vouched_for = claim.is_asked or stated.issuer or not stated.number
    plain = "".join(filter(str.isalnum, stated.number.casefold()))
    return not is_vouched_for and bool(_MADE_UP_NUMBER.fullmatch(plain))


def _issuer(site: Site, stated: Identity) -> str:
    """Return an issuer's name in a form for comparing. All of the site's own names give ""."""
    name, *own = map(comparable, (stated.issuer, *site.issuers))
    return "" if name in own else name
