"""The archive's own refusals."""

from django.conf import settings

from ecgarchive.errors import EcgArchiveError


class RequestError(EcgArchiveError):
    """What was asked for is incomplete or contradicts itself."""


class CutShortError(RequestError):
    def __init__(self) -> None:
        super().__init__("The request's body broke off before its end; send it again.")


class TooLargeError(EcgArchiveError):
    def __init__(self) -> None:
        super().__init__(
            f"The upload is over this archive's limit of {settings.MAX_UPLOAD_BYTES:,} bytes "
            "(ECGARCHIVE_MAX_UPLOAD_BYTES)."
        )


class ForbiddenError(EcgArchiveError):
    """The user's role does not allow this."""


class NotFoundError(EcgArchiveError):
    """It does not exist, or belongs to another site: the two cannot be told apart."""


class ConflictError(EcgArchiveError):
    """It exists, but its present state does not allow this."""


class FaultyCopyError(ConflictError):
    """The archive's copy is damaged or missing, so the sender must keep its files."""
