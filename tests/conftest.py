import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def public_data():
    """The folder of public files, which cannot ship with the project."""
    folder = os.environ.get("DEFICITHAWK_DATA")
    if not folder:
        pytest.skip("DEFICITHAWK_DATA is not set")
    return Path(folder).resolve()
