"""The pages: Django templates and plain JavaScript modules over the use cases."""
