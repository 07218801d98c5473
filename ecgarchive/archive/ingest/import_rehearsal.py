"""Predict what the identity check would do in an import, without changing anything."""

from dataclasses import replace

from ecgarchive.archive.patients import filing, identity
from ecgarchive.archive.patients.identity import Identity


class Rehearsal:
    """The archive's charts, as they would be after the files that were rehearsed so far."""

    def __init__(self) -> None:
        self._charts: dict[str, filing.Known] = {}

    def file(self, claim: filing.Claim) -> tuple[str, str] | filing.Doubt:
        """Return the chart's record number and the identity warning, or why it would be held."""
        if doubt := filing.doubt_number(claim):
            return doubt
        chart = identity.find_chart(claim.site, claim.number)
        number, stated = chart.number if chart else claim.number, filing.stated_for(claim)
        known = self._charts.get(number) or (filing.known_of(chart) if chart else None)
        if known and (doubt := filing.doubt_details(claim, known)):
            return doubt
        is_new, known = known is None, known or filing.Known(Identity(number))
        details, files = known.details, list(dict.fromkeys([*known.files, claim.stated]))
        differing = identity.compare(stated, details).differing
        if filing.fills_chart(stated, known, is_new):
            details = replace(stated, **details.known())
        self._charts[number] = filing.Known(details, files)
        return number, identity.describe_difference(differing) if differing else ""
