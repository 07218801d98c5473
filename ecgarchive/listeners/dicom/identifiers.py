"""Read the keys of a query's identifier, and build the identifier of each answer."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from pydicom import Dataset
from pydicom.dataelem import DataElement
from pydicom.multival import MultiValue

from ecgarchive.archive.dicom import worklist
from ecgarchive.archive.errors import RequestError

_STEPS = "ScheduledProcedureStepSequence"
_NO_KEYS = ("SpecificCharacterSet", "QueryRetrieveLevel", "TimezoneOffsetFromUTC")
_LATIN_1, _UTF_8 = "ISO_IR 100", "ISO_IR 192"


@contextmanager
def decoding() -> Iterator[None]:
    """pydicom decodes a value when it is first used, and may then raise almost anything."""
    try:
        yield
    except Exception as error:
        raise RequestError("The request's data set is malformed.") from error


def keys_in(identifier: Dataset) -> dict[str, str]:
    """Return each key's value, with backslashes between several. A step's keys are included."""
    keys: dict[str, str] = {}
    for element in _asked(identifier):
        if element.keyword == _STEPS:
            step = keys_in(element.value[0]) if element.value else {}
            keys |= {name: value for name, value in step.items() if value or name not in keys}
        elif element.VR != "SQ" and element.keyword not in _NO_KEYS:
            values = element.value if isinstance(element.value, MultiValue) else [element.value]
            texts = (str(each).strip("\0 ") for each in values if each is not None)
            keys[element.keyword] = "\\".join(texts)
    return keys


def is_empty(identifier: Dataset) -> bool:
    """Tell whether it has no key, so that its answers would be empty and could not be sent."""
    return all(element.keyword in _NO_KEYS for element in _asked(identifier))


def _asked(identifier: Dataset) -> list[DataElement]:
    return [each for each in identifier if each.keyword and each.tag.element and each.tag.group > 2]


def answer(identifier: Dataset, found: Mapping[str, str], always: Mapping[str, str]) -> Dataset:
    """Fill in what was asked for. What the archive does not know stays empty.

    Older carts know no UTF-8, so a query in Latin-1 is answered in it where that loses nothing.
    """
    made = _filled(identifier, found)
    for keyword, value in always.items():
        setattr(made, keyword, value)
    text = "".join(str(each.value) for each in made.iterall() if each.VR != "SQ")
    if identifier.get("SpecificCharacterSet") == _LATIN_1 and max(text, default="") <= "\xff":
        made.SpecificCharacterSet = _LATIN_1
    elif not text.isascii():
        made.SpecificCharacterSet = _UTF_8
    return made


def _filled(identifier: Dataset, found: Mapping[str, str]) -> Dataset:
    made = Dataset()
    for element in _asked(identifier):
        if element.keyword == _STEPS:
            asked = element.value[0] if element.value and element.value[0] else _whole_step()
            setattr(made, _STEPS, [_filled(asked, found)])
        elif element.keyword in found:
            setattr(made, element.keyword, found[element.keyword])
        elif element.keyword not in _NO_KEYS:
            made.add_new(element.tag, element.VR[:2], None)
    return made


def _whole_step() -> Dataset:
    step = Dataset()
    for keyword in worklist.STEP_KEYS:
        setattr(step, keyword, None)
    return step
