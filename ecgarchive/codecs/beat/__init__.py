"""`beat`: beat templates, prediction across leads, and a context-coded wavelet residual."""

from ecgarchive.codecs.beat.codec import Beat

__all__ = ["Beat"]
