"""Register peers, recognise them when they call, and record what was refused."""

import ipaddress
import logging
import re
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta

from django.db import Error, IntegrityError, close_old_connections, connection, transaction
from django.db.models import Count, FilteredRelation, Q, QuerySet
from django.utils import timezone

from ecgarchive.archive.audit import audit_log
from ecgarchive.archive.db import read_tracker
from ecgarchive.archive.errors import ConflictError, ForbiddenError, NotFoundError, RequestError
from ecgarchive.archive.models import Peer, Protocol, Refusal, Site, User
from ecgarchive.archive.users import permissions, sites
from ecgarchive.service.logs import describe

log = logging.getLogger(__name__)

MAX_REFUSALS = 1000
"""So many are kept for each site, and so many again of unknown peers."""

RECOGNISED_FOR_S = 5
"""A listener may go on for so long without looking a busy peer up again."""

_MAX_REASON = 1000
_CONTACT_PRECISION = timedelta(seconds=10)
_AE_TITLE = re.compile(r"[ -\[\]-~]{1,16}")
_HOST_NAME = re.compile(r"(?=.{1,253}$)\w[\w-]{0,62}(\.\w[\w-]{0,62})*\.?", re.ASCII)
_ADDRESS = re.compile(r"(?:\[(?P<bracketed>.+)\]|(?P<host>[^:]+))(?::(?P<port>[0-9]{1,5}))?")


class UnknownPeerError(ForbiddenError):
    """The caller is not registered, or not for the address that it calls from."""


@dataclass(frozen=True, kw_only=True)
class NewPeer:
    """`address` is HOST or HOST:PORT. By default, an HL7 peer with a port gets results."""

    name: str
    protocol: str
    site: str | None = None
    address: str = ""
    uses_tls: bool = False
    gets_results: bool | None = None
    gets_pdf: bool = False


def listed(user: User | None) -> QuerySet[Peer]:
    """List an admin's peers. `user` is None for a command, here and below."""
    rows = Peer.objects.select_related("site").order_by("site__name", "protocol", "name")
    if user is None:
        return rows
    permissions.require(user, permissions.Right.CONNECT)
    return rows.filter(site__in=user.site_ids)


def with_backlog(rows: QuerySet[Peer]) -> QuerySet[Peer]:
    """Give each peer `n_unsent`, the number of its messages in the outbox."""
    unsent = FilteredRelation("outgoing", condition=Q(outgoing__sent_at=None))
    return rows.alias(unsent=unsent).annotate(n_unsent=Count("unsent"))


def find(user: User | None, peer_id: int) -> Peer:
    if peer := with_backlog(listed(user)).filter(pk=peer_id).first():
        return peer
    raise NotFoundError("You have no peer with this id.")


def add(user: User | None, new: NewPeer) -> Peer:
    if user:
        permissions.require(user, permissions.Right.CONNECT)
    peer = _checked(new)
    try:
        with transaction.atomic():
            peer.site = (
                sites.of_user(user, new.site, "peer") if user else sites.for_command(new.site)
            )
            peer.save()
            _record(user, audit_log.Action.ADD_PEER, peer)
    except IntegrityError as error:
        raise ConflictError(
            f"There is already a {peer}. A name can belong to one site only; to change a peer, "
            "remove it and add it again."
        ) from error
    return peer


@transaction.atomic
def remove(user: User | None, peer_id: int) -> int:
    """Remove a peer, and return the number of its messages that will now never be sent."""
    peer = find(user, peer_id)
    n_unsent = peer.outgoing.filter(sent_at=None).count()
    _record(user, audit_log.Action.REMOVE_PEER, peer, n_unsent=n_unsent)
    peer.delete()
    return n_unsent


def _record(user: User | None, action: audit_log.Action, peer: Peer, **detail: object) -> None:
    Site.objects.filter(pk=peer.site_id).touch()  # The site's ledger entry lists its peers.
    detail |= {"peer": peer.name, "protocol": peer.protocol, "peer_address": peer.address}
    detail |= {"gets_results": peer.gets_results, "gets_pdf": peer.gets_pdf}
    audit_log.record_about(user, action, [read_tracker.Subject(peer.site_id)], **detail)


def _checked(new: NewPeer) -> Peer:
    name = new.name.strip()
    if new.protocol not in Protocol.values:
        raise RequestError(f"A peer's protocol is {' or '.join(Protocol.values)}.")
    if new.protocol == Protocol.DICOM and not _AE_TITLE.fullmatch(name):
        raise RequestError(
            "A DICOM peer's name is its AE title: 1 to 16 ASCII characters, without a backslash."
        )
    if not (0 < len(name) <= Peer.MAX_NAME and name.isprintable()):
        raise RequestError(f"A peer's name has 1 to {Peer.MAX_NAME} printable characters.")
    host, port = _split_address(new.address.strip())
    can_get_results = new.protocol == Protocol.HL7 and port is not None
    gets_results = can_get_results if new.gets_results is None else new.gets_results
    if (gets_results and not can_get_results) or (new.gets_pdf and not gets_results):
        raise RequestError(
            "Results, with or without the PDF, go only to an HL7 peer whose address is HOST:PORT."
        )
    if new.uses_tls and port is None:
        raise RequestError("TLS is for calling the peer, so give its address as HOST:PORT.")
    return Peer(
        name=name,
        protocol=new.protocol,
        host=host,
        port=port,
        uses_tls=new.uses_tls,
        gets_results=gets_results,
        gets_pdf=new.gets_pdf,
    )


def _split_address(address: str) -> tuple[str, int | None]:
    if not address or _as_ip(address):
        return address, None
    if found := _ADDRESS.fullmatch(address):
        host, port = found["bracketed"] or found["host"], found["port"]
        if (_as_ip(host) or _HOST_NAME.fullmatch(host)) and 0 < int(port or 1) < 2**16:
            return host, int(port) if port else None
    raise RequestError(
        "An address is HOST or HOST:PORT, such as pacs.example.org:104 or [2001:db8::1]:104."
    )


def _as_ip(text: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        address = ipaddress.ip_address(text.partition("%")[0])
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address


def recognise(
    protocol: str, name: str, address: str, certified: frozenset[str] | None = None
) -> Peer:
    """Return the peer that calls under `name` from the IP `address`, with its site loaded.

    `certified` has the names in the caller's certificate, if one of them must be the peer's.

    This notes the contact. For any other caller it records the refusal, and raises
    UnknownPeerError, whose message may be sent back. It raises OSError if the peer's host name
    cannot be looked up, which like a database error is a reason to try again later.
    """
    known = Peer.objects.select_related("site").filter(protocol=protocol)
    peer = known.filter(name=name.strip()).first() if name.strip().isprintable() else None
    if peer is None:
        refuse(protocol, name, address, "No peer of this name is registered.")
    elif peer.host and not _is_at(peer.host, address):
        refuse(protocol, peer, address, f"The peer may connect only from {peer.host}.")
    elif certified is not None and not any(_is_name_of(peer, each) for each in certified):
        refuse(protocol, peer, address, "Its certificate names neither the peer nor its host.")
    else:
        note_contact(peer)
        return peer
    raise UnknownPeerError("The sender is not a registered peer of this archive.")


def _is_name_of(peer: Peer, name: str) -> bool:
    if address := _as_ip(name):
        return address == _as_ip(peer.host)
    return bool(name) and name.casefold() in (peer.name.casefold(), peer.host.casefold())


def _is_at(host: str, address: str) -> bool:
    if fixed := _as_ip(host):
        return fixed == _as_ip(address)
    found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    return _as_ip(address) in {_as_ip(str(place[0])) for *_, place in found}


def note_contact(peer: Peer) -> None:
    """Note that the peer has called or answered. Most calls in quick succession cost no query."""
    now = timezone.now()
    if peer.last_contact_at is None or now - peer.last_contact_at > _CONTACT_PRECISION:
        Peer.objects.filter(pk=peer.pk).update(last_contact_at=now)
        peer.last_contact_at = now


def refuse(
    protocol: str,
    sender: Peer | str,
    address: str,
    reason: str,
    subject: str = "",
    site: Site | None = None,
) -> None:
    """Record a refusal for the admins' page, and log it. Call this outside any transaction.

    `sender` is the peer, or the name that an unknown caller gave. `subject` says what was refused,
    such as "C-STORE" or a message's type and control id. The log gets `reason` only if the sender
    is unknown. Still, keep patients' details out of both: erasing a recording does not reach them.
    This never raises a database error, so that the sender gets its answer.
    """
    row = Refusal(
        site_id=sender.site_id if isinstance(sender, Peer) else site.pk if site else None,
        protocol=protocol,
        sender=_plain(sender.name if isinstance(sender, Peer) else sender, Peer.MAX_NAME),
        address=_plain(address, 64),
        subject=_plain(subject, 200),
        reason=_plain(reason, _MAX_REASON),
    )
    told = "The admins' Connections page has the reason." if row.site_id else row.reason
    origin = f" from {row.sender!r} at {row.address}" if row.sender or row.address else ""
    log.warning("Refused %s input%s. %s", protocol, origin, told)
    try:
        with transaction.atomic():
            row.save()
            same = Refusal.objects.filter(site=row.site_id)
            first_surplus = same.order_by("-pk").values("pk")[MAX_REFUSALS : MAX_REFUSALS + 1]
            same.filter(pk__lte=first_surplus).delete()
    except Error as error:
        log.warning("The refusal could not be recorded (%s).", describe(error))


def _plain(text: str, length: int) -> str:
    return "".join(each if each.isprintable() else " " for each in text[:length]).strip()


def refusals(user: User) -> QuerySet[Refusal]:
    """List the refusals at an admin's sites and those of unknown peers, the latest first."""
    permissions.require(user, permissions.Right.CONNECT)
    rows = Refusal.objects.filter(Q(site__in=user.site_ids) | Q(site=None))
    return rows.select_related("site").order_by("-pk")


@contextmanager
def unit_of_work(peer: Peer | None = None, address: str = "") -> Iterator[read_tracker.Tracker]:
    """Wrap the handling of one message, as Django wraps a request.

    Audit events inside it name the peer and its address. A database connection that has broken or
    grown old is replaced. Wrap `recognise` in one without a peer; they may be nested. A thread
    that ends should still call `django.db.connection.close()`.
    """
    _drop_stale_connection()
    try:
        with read_tracker.tracking(address or None) as tracker:
            if peer:
                audit_log.note_credential(audit_log.Credential.PEER, f"{peer.protocol}:{peer.name}")
            yield tracker
    finally:
        _drop_stale_connection()


def _drop_stale_connection() -> None:
    if not connection.in_atomic_block:
        close_old_connections()
