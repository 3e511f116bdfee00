import pytest

from tests.promises import releases


@pytest.fixture(scope="module", params=releases.recorded(), ids=lambda release: release.folder.name)
def release(request):
    return request.param
