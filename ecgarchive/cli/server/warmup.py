"""Load and compile the kernels, without making the first start wait for all of them."""

import logging
import os

log = logging.getLogger(__name__)


def compile_all() -> None:
    from ecgarchive.formats.warmup import warm_up as warm_up_formats
    from ecgarchive.summary.warmup import warm_up as warm_up_scan

    warm_up_scan()
    warm_up_formats()


def load() -> bool:
    """Prepare the default codec, and load the others if they are compiled.

    Return whether they are.
    """
    from ecgarchive.codecs import get_codec
    from ecgarchive.container import warm_up as warm_up_codecs
    from ecgarchive.kernels.jit import NotCompiled, loading_only

    warm_up_codecs([get_codec("lossless")])
    try:
        with loading_only():
            compile_all()
    except NotCompiled:
        return False
    return True


def compile_the_rest() -> None:
    """Compile the remaining kernels, in a child process.

    Other processes find the results on disk, or compile what they need first.
    """

    os.nice(10)
    log.info("Compiling the lossy codecs in the background; until then they are slow to start.")
    compile_all()
    log.info("All codecs are compiled.")
