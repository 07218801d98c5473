"""The Django app: models, the blob store, and the use cases that views, tasks and commands call."""
