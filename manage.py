#!/usr/bin/env python
"""Django's management commands."""

import sys

from django.core.management import execute_from_command_line

from ecgarchive.service.startup import configure

if __name__ == "__main__":
    configure()
    execute_from_command_line(sys.argv)
