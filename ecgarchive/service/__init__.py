"""The Django project: settings, the state folder, start-up and the root of the URLs."""
