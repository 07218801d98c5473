"""The archive's own refusals."""

from ecgarchive.errors import EcgArchiveError


class RequestError(EcgArchiveError):
    """What was asked for is incomplete or contradicts itself."""


class ForbiddenError(EcgArchiveError):
    """The user's role does not allow this."""


class NotFoundError(EcgArchiveError):
    """It does not exist, or belongs to another site: the two cannot be told apart."""


class ConflictError(EcgArchiveError):
    """It exists, but its present state does not allow this."""
