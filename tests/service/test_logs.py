import logging

from ecgarchive.service.logs import KeepPatientsOut


def test_query_strings_and_error_messages_stay_out():
    number = "MRN" + "-42"
    try:
        try:
            raise FileNotFoundError(2, "No such file", f"{number}.dat")
        except OSError as cause:
            raise ValueError(number) from cause
    except ValueError as error:
        args, trace = (f"/patients/?number={number}",), (ValueError, error, error.__traceback__)
        record = logging.LogRecord("web", logging.ERROR, "", 0, "GET %s", args, trace)
    assert KeepPatientsOut().filter(record)
    text = logging.Formatter().format(record)
    assert number not in text
    for kept in ("GET /patients/", "No such file", "ValueError", "test_logs.py"):
        assert kept in text
