import pytest


@pytest.fixture(params=["ensemble", "paper"])
def fit(request):
    """The `stages:` block that chooses each method in turn."""
    return {"fit": {"method": request.param}}
