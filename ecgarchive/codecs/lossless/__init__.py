"""`lossless`: prediction from past samples, other leads and earlier beats."""

from ecgarchive.codecs.lossless.codec import Lossless

__all__ = ["Lossless"]
