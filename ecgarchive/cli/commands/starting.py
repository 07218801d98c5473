"""Start Django and migrate, for the commands that work on the archive."""


def start() -> None:
    from ecgarchive.service import startup  # It is slow to import.

    startup.start()


def start_existing() -> None:
    """Start on an existing archive only.

    A mistyped ECGARCHIVE_HOME must not verify as intact, or give an empty backup.
    """
    start()
    from ecgarchive.archive.models import Site
    from ecgarchive.service.home import Home, SetupError

    if not Site.objects.exists():
        raise SetupError(
            f"This archive is new and empty. Check ECGARCHIVE_HOME ({Home.find().folder}) and "
            "DATABASE_URL."
        )
