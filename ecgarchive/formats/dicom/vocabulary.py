"""The codes and private elements that the reader and the writer share."""

from typing import Any

Dataset = Any  # pydicom's, which is imported only when a DICOM file is opened or written

MEASUREMENT_CODES = {  # SCP-ECG's code, MDC's, and the meaning
    "heart_rate": ("5.10.2.5-1", "2:16770", "Ventricular Heart Rate"),
    "pr_interval": ("5.13.5-7", "2:15872", "PR Interval"),
    "qrs_duration": ("5.13.5-9", "2:16156", "QRS Duration"),
    "qt_interval": ("5.13.5-11", "2:16160", "QT Interval"),
    "qtc_interval": ("5.10.2.5-5", "2:15876", "QTc Interval"),
    "p_axis": ("5.10.3-11", "2:16128", "P Axis"),
    "qrs_axis": ("5.10.3-13", "2:16132", "QRS Axis"),
    "t_axis": ("5.10.3-15", "2:16136", "T Axis"),
}

_GROUP, _CREATOR, _ELEMENT = 0x0009, "ECGARCHIVE", 0x01


def private_text(item: Dataset) -> str | None:
    """Our one private element: a channel's note, or the code of a mark."""
    try:
        value = item.private_block(_GROUP, _CREATOR)[_ELEMENT].value or ""
    except KeyError:
        return None
    # Saved again with implicit VR, it comes back as bytes.
    return value.decode(errors="replace").rstrip() if isinstance(value, bytes) else str(value)


def set_private_text(item: Dataset, text: str) -> None:
    item.private_block(_GROUP, _CREATOR, create=True).add_new(_ELEMENT, "UT", text)
