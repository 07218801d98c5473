"""Format sizes, file names and audit details for the admin's templates."""

from collections.abc import Iterable, Mapping

from django import template

from ecgarchive.archive.models import UploadedFile
from ecgarchive.archive.statistics.savings import Tally

register = template.Library()

_UNITS = ("B", "kB", "MB", "GB", "TB", "PB")


@register.filter
def size(n_bytes: int) -> str:
    """Format a number of bytes to three significant digits, in decimal units."""
    rounded = float(f"{n_bytes:.3g}")
    power = min((len(f"{abs(rounded):.0f}") - 1) // 3, len(_UNITS) - 1)
    return f"{rounded / 1000**power:g}\N{NO-BREAK SPACE}{_UNITS[power]}"


@register.filter
def main_name(files: Iterable[UploadedFile]) -> str:
    """Choose the file name to show for a recording. People know a WFDB record by its header."""
    names = (file.name for file in files)
    return min(names, key=lambda name: (not name.endswith(".hea"), name), default="")


@register.filter
def saved_share(tally: Tally) -> str:
    return f"{tally.saved_bytes / tally.original_bytes:.1%}" if tally.original_bytes else ""


@register.filter
def in_words(detail: object) -> str:
    """Format an audit event's detail on one line."""
    if isinstance(detail, Mapping):
        return "; ".join(
            f"{name.replace('_', ' ')}: "
            + (f"({in_words(value)})" if isinstance(value, Mapping) else in_words(value))
            for name, value in detail.items()
            if value is not None
        )
    if isinstance(detail, list):
        return ", ".join(map(in_words, detail))
    if isinstance(detail, bool):
        return "yes" if detail else "no"
    return f"{round(detail, 3):.10g}" if isinstance(detail, float) else str(detail)


@register.filter
def without_address(detail: Mapping[str, object], shown: str | None) -> dict[str, object]:
    """Leave out of an event's detail the address that its row shows already."""
    return {name: value for name, value in detail.items() if (name, value) != ("address", shown)}
