import subprocess

import pytest

from tests.deploy.processes import DFBM, RUN, Site, clean_environment, contents


@pytest.fixture(scope="session")
def plain_run(tmp_path_factory):
    """The files of the same run, made on threads."""
    store = tmp_path_factory.mktemp("plain") / "paths.zarr"
    subprocess.run([*DFBM, "sample", store, *RUN], check=True, env=clean_environment())
    return contents(store)


@pytest.fixture
def site(tmp_path):
    site = Site(tmp_path)
    yield site
    for process in reversed(site.processes):
        process.end()
