"""Every refusal. A message names the cause and the way out."""


class EcgArchiveError(Exception):
    """The base of every error that ecgarchive raises on purpose."""


class RecordingError(EcgArchiveError):
    """A recording or channel was built from values that make no sense."""


class FormatError(EcgArchiveError):
    """An outside file cannot be read, or a recording does not fit the format asked for."""


class SelectionError(EcgArchiveError):
    """A time range or a lead is not in the recording."""


class CodecError(EcgArchiveError):
    """A codec, or one of its options, is unknown or out of range."""


class TargetError(EcgArchiveError):
    """A quality target is malformed, or cannot be had with this codec and recording."""


class DamagedError(EcgArchiveError):
    """Stored bytes fail their checksum, or break the .ecgz format."""


class VerificationError(EcgArchiveError):
    """What was written does not decode to what was promised, so the input must be kept."""


class EcgArchiveWarning(UserWarning):
    """Something in a file is odd, but its samples were read faithfully."""
