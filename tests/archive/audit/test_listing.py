"""Lists of audit events that are counted from tallies, against a plain query."""

import random
from datetime import UTC, datetime, timedelta
from itertools import product

import pytest

from ecgarchive.archive.audit import chain, listing
from ecgarchive.archive.models import AuditEvent, AuditTally, Site
from ecgarchive.archive.users import permissions

START = datetime(2024, 3, 1, tzinfo=UTC)


@pytest.mark.django_db(transaction=True)
def test_every_filter_gives_the_exact_count_and_pages(hospital, monkeypatch):
    monkeypatch.setattr(listing, "_BLOCK", 20)
    draw, admin, sites = random.Random(0), hospital.logins["admin"].user, [*Site.objects.all()]
    for hours in (range(110), range(110, 130)):  # The second lot is neither sealed nor tallied.
        chain.seal()
        listing.tally_due()
        AuditEvent.objects.bulk_create(
            AuditEvent(
                at=START + timedelta(hours=hour + draw.randrange(-9, 9)),
                site=draw.choice([*sites, None]),
                user=draw.choice([admin, None]),
                action=draw.choice(["view", "erase"]),
                token_id=draw.choice([1, 2, None]),
            )
            for hour in hours
        )
    listing.tally_due()
    assert AuditTally.objects.values("last_id").distinct().count() >= 5
    filters = [{}, {"action": "erase"}, {"user__username": admin.username, "token_id": 2}]
    filters += [{"site__name": sites[0].name}, {"address": "none"}]
    starts, stops = (
        [{}, *({lookup: START + timedelta(hours=hour)} for hour in hours)]
        for lookup, hours in (("at__gte", (33, 120)), ("at__lt", (10, 77)))
    )
    for one, start, stop in product(filters, starts, stops):
        where = one | start | stop
        own = AuditEvent.objects.filter(site__in=admin.site_ids, **where)
        expected = list(own.order_by("-at", "-pk"))
        found = listing.newest_first(admin, permissions.audit_events(admin), where)
        assert found.count() == len(expected), where
        assert found[:7] + found[7:500] == expected, where
