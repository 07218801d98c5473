"""The part of the audit that is about the record system and the carts."""

from collections import Counter

_BED_EVENTS = """
    SELECT p.number, e.kind, e.unit || '^' || e.room || '^' || e.bed
    FROM archive_bedevent e JOIN archive_patient p ON p.id = e.patient_id"""


def of_results(book, parcel, results):
    """The record system must end with the last reading, in the right chart and in no other."""
    filed, contents = {}, {}
    for result in results:
        number = book.merges_by_hl7.get(result.number, result.number)
        filed.pop(number, None) if result.is_withdrawal else filed.update({number: result})
        if contents.setdefault(result.control_id, result.content) != result.content:
            yield f"wrong: two results of {parcel.label} have one control id"
    chart = book.chart_of(parcel.number)
    if others := filed.keys() - {chart}:
        yield f"wrong: the result of {parcel.label} stays in {others}"
    if not (last := filed.get(chart)):
        yield f"undelivered: the result of {parcel.label}"
        return
    if last.statements != tuple(parcel.readings[-1:]) or (parcel.readings and last.status == "P"):
        yield f"undelivered: the last reading of {parcel.label}, but {last.statements}"
    person, accession = book.people.get(chart), parcel.order.accession if parcel.order else ""
    if last.accession != accession or (person and last.name != person.name):
        yield f"wrong: the result of {parcel.label} names {last.name} and {last.accession!r}"
    # Two changes may give the same words, and a rebuild may send each again under a new id.
    n_changes = len(parcel.readings) + (chart != parcel.fields.get("patient", parcel.number))
    if len(contents) - len(set(contents.values())) >= (1 + n_changes) * (1 + parcel.n_rebuilds):
        yield f"duplicated: a result of {parcel.label} came again under a new control id"


def of_records(rig, hospital, charts):
    book = hospital.book
    for transaction, reason in book.commitments.items():
        if reason != 0:
            yield f"undelivered: commitment {transaction}, with the failure reason {reason}"
    known = {each["number"]: (each["name"], each["birth_date"]) for each in charts}
    for number, person in book.people.items():
        expected = None if number in book.merges else (person.name, person.born.isoformat())
        if known.get(number) != expected:
            yield f"wrong: chart {number} is {known.get(number)}"
    listed = [(each.PatientID, each.AccessionNumber) for each in hospital.carts.worklist()]
    due = [(book.chart_of(o.person.number), o.accession) for o in book.orders if o.is_open]
    yield from _differences("order", due, listed)
    yield from _differences("bed event", book.bed_events, rig.ask("sql", _BED_EVENTS))


def _differences(what, expected, found):
    expected, found = Counter(expected), Counter(map(tuple, found))
    yield from (f"lost: the {what} {each}" for each in expected - found)
    yield from (f"duplicated: the {what} {each}" for each in found - expected)
