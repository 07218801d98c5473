"""The ecgarchive command."""
