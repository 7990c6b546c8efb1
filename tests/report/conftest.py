"""One browser for the tests that need a user's mouse and keys."""

from contextlib import closing

import pytest

from benchmarks import browser


@pytest.fixture(scope="module")
def tab():
    if browser.PROGRAM is None:
        pytest.skip("Chromium is not installed")
    with closing(browser.Tab()) as tab:
        yield tab
