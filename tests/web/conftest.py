from contextlib import closing

import pytest

from tests.conftest import unavailable
from tests.web.served import CHROMIUM, Served


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """One real server for the session; see tests/web/served.py."""
    if not CHROMIUM:
        unavailable("no Chromium on PATH: install Debian's chromium package")
    with closing(Served(tmp_path_factory.mktemp("served"))) as served:
        served.open()
        yield served


@pytest.fixture(scope="module")
def browser(server):
    """Django refuses queries while Playwright's loop runs: keep `hospital` to other modules."""
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=30_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM)


@pytest.fixture
def console_errors():
    """Any that is left fails the test. One that expects an error checks it and clears the list."""
    errors = []
    yield errors
    assert not errors


@pytest.fixture
def page(browser, server, console_errors):
    """Addresses may be relative to the server. Begin with `server.log_in(page, role)`."""
    context = browser.new_context(base_url=server.url, viewport={"width": 1440, "height": 900})
    context.on("console", lambda said: said.type == "error" and console_errors.append(said.text))
    context.on("weberror", lambda thrown: console_errors.append(str(thrown.error)))
    yield context.new_page()
    context.close()
