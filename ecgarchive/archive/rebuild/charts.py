"""Rebuild the sites, and the charts with their orders and beds."""

from uuid import UUID

from django.db import transaction

from ecgarchive.archive.ledger import entries, keys
from ecgarchive.archive.models import Patient, Peer, Site
from ecgarchive.archive.models.ledger import CLEAN
from ecgarchive.archive.rebuild.reading import Found, Ledger

_LINKS = ("merged_into_id", "merged_via_id")


def rebuild_sites(ledger: Ledger) -> int:
    """Return how many were added or brought up to date."""
    # A site that was made here before the rebuild, for a first user, has none of the real policy.
    rows = {keys.id_of(site): site for site in Site.objects.all() if site.recordings.exists()}
    n_changed = 0
    for shard in ledger.shards(keys.SITES):
        for id, candidates in shard.items():
            if found := ledger.read_if_newer(candidates, rows.get(id)):
                with found.applying():
                    values = entries.values_for(Site, found.entry) | found.columns
                    if not Site.objects.filter(name=values["name"]).update_untracked(**values):
                        Site(**values).overwrite()
                    _set_peers(Site.objects.get(name=values["name"]), found.entry.get("peers", []))
                n_changed += 1
    return n_changed


def _set_peers(site: Site, stated: list[entries.Entry]) -> None:
    """A peer that the database already has keeps its outbox, unless its site has changed."""
    kept = []
    for each in stated:
        same = Peer.objects.filter(name=each["name"], protocol=each["protocol"])
        same.exclude(site=site).delete()
        values = {name: each[name] for name in entries.PEER_FIELDS}
        kept.append(same.update_or_create(site=site, defaults=values)[0].pk)
    site.peers.exclude(pk__in=kept).delete()


def find_site(ledger: Ledger, name: str) -> Site:
    site, is_new = Site.objects.get_or_create(name=name)
    if is_new:
        ledger.problems.append(f"The site {name!r} had no entry. Set its policy again.")
    return site


def rebuild_charts(ledger: Ledger) -> int:
    """Return how many were added or brought up to date.

    A chart that was merged, or whose number another still has, is finished once all are there.
    """
    n_changed, unfinished = 0, []
    for shard in ledger.shards(keys.CHARTS):
        rows = Patient.objects.in_bulk([UUID(id) for id in shard])
        with transaction.atomic():
            for id, candidates in shard.items():
                if found := ledger.read_if_newer(candidates, rows.get(UUID(id))):
                    n_changed += 1
                    if not _begin(ledger, found, is_known=UUID(id) in rows):
                        unfinished.append(found)
    for found in unfinished:
        with found.applying():
            _finish(ledger, _make_chart(ledger, found))
    return n_changed


def _begin(ledger: Ledger, found: Found, is_known: bool) -> bool:
    """Write a chart, and tell whether that has finished it."""
    with found.applying():
        chart = _make_chart(ledger, found)
        must_wait = _is_taken(chart) or any(getattr(chart, link) for link in _LINKS)
        if must_wait:
            chart.number, chart.revision, chart.pending = chart.pk.hex, 0, CLEAN
            chart.merged_into = chart.merged_via = None
        chart.overwrite()
        _set_dependants(chart, found.entry, is_known)
    return not must_wait


def _make_chart(ledger: Ledger, found: Found) -> Patient:
    site = find_site(ledger, found.entry["site"])
    return Patient(site=site, **entries.values_for(Patient, found.entry), **found.columns)


def _set_dependants(chart: Patient, entry: entries.Entry, is_known: bool) -> None:
    """Afterwards, `orders.follow_rebuilt_charts` gives the orders their merges and recordings."""
    for name, rows in entries.owned_by(chart).items():
        if is_known:
            rows.delete()
        fields = entries.plain_fields(rows.model)
        site = {"site": chart.site} if hasattr(rows.model, "site") else {}
        for each in entry.get(name, []):
            values = {f.name: f.to_python(each[f.name]) for f in fields if f.name in each}
            rows.create(patient=chart, **site, **values)


def _is_taken(chart: Patient) -> bool:
    same = Patient.objects.filter(site=chart.site, number=chart.number)
    return same.exclude(pk=chart.pk).exists()


def _finish(ledger: Ledger, chart: Patient) -> None:
    for link in _LINKS:
        if (other := getattr(chart, link)) and not Patient.objects.filter(pk=other).exists():
            ledger.problems.append(f"Chart {chart.pk} was merged into one that has no entry.")
            chart.merged_into = chart.merged_via = None
    if _is_taken(chart):
        _renumber(ledger, chart)
        chart.overwrite()
        Patient.objects.filter(pk=chart.pk).touch()
    else:
        chart.overwrite()


def _renumber(ledger: Ledger, chart: Patient) -> None:
    """Keep both of two charts with one number. They appear among the likely duplicates."""
    ledger.problems.append(
        f"Chart {chart.pk} has the record number of another, so a ~ was added to it. Merge the two "
        "if they are one patient's."
    )
    while _is_taken(chart):
        chart.number = f"~{chart.number}"[: Patient.MAX_NUMBER]


def find_chart(ledger: Ledger, site: Site, id: UUID, number: str) -> Patient:
    """Return the chart that remains today. One that has no entry is made from its number."""
    if chart := Patient.objects.select_related("merged_into").filter(pk=id).first():
        return chart.merged_into or chart
    ledger.problems.append(f"Chart {id} had no entry. Enter its name, birth date and sex again.")
    chart = Patient(id=id, site=site, number=number)
    if _is_taken(chart):
        _renumber(ledger, chart)
    chart.save()
    return chart
