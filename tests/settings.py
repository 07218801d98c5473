"""The service's settings, in a throwaway home and never on the caller's own archive."""

import atexit
import os
import shutil
import tempfile
import uuid

for _name in list(os.environ):
    if _name in ("DATABASE_URL", "REDIS_URL") or (
        _name.startswith("ECGARCHIVE_") and not _name.startswith("ECGARCHIVE_TEST_")
    ):
        del os.environ[_name]
os.environ["ECGARCHIVE_HOME"] = tempfile.mkdtemp(prefix="ecgarchive-test-")
atexit.register(shutil.rmtree, os.environ["ECGARCHIVE_HOME"], ignore_errors=True)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin, in every process

from ecgarchive.service.settings import *  # noqa: E402, F403
from ecgarchive.service.settings import DATABASES, HOME  # noqa: E402

HOME.prepare()
SECRET_KEY = HOME.secret_key()
PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]
WHITENOISE_AUTOREFRESH = True  # or every new test client would first list all the static files

if os.environ.get("ECGARCHIVE_TEST_DATABASE") == "postgresql":
    import dj_database_url

    DATABASES["default"] = dj_database_url.parse(
        os.environ["ECGARCHIVE_TEST_POSTGRES_URL"],
        test_options={"NAME": f"ecgarchive_test_{uuid.uuid4().hex}"},
    )
    DATABASES["default"]["OPTIONS"] = {"options": "-c jit=off -c synchronous_commit=off"}
else:  # a file, because threads cannot write side by side to a database in memory
    DATABASES["default"]["TEST"] = {"NAME": str(HOME.folder / "test.sqlite3")}
