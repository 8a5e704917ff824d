from functools import cache

import pytest

from tests.runs.project import Project, prices


@pytest.fixture(params=["ensemble", "paper"])
def fit(request):
    """The `stages:` block that chooses each method in turn."""
    return {"fit": {"method": request.param}}


@pytest.fixture(scope="session")
def built_once(tmp_path_factory):
    """Give a function from a method to its run on `prices()`. Tests change only copies of it."""

    @cache
    def build(method):
        return Project(tmp_path_factory.mktemp(method), prices(), {"fit": {"method": method}}).run()

    return build


@pytest.fixture
def ordinary(built_once, tmp_path):
    """A project of `prices()` whose predictions and forecasts are current, by the default model."""
    return built_once("ensemble").copy(tmp_path / "ordinary")


@pytest.fixture
def by_each_method(built_once, fit, tmp_path):
    """The same as `ordinary`, by each method in turn."""
    return built_once(fit["fit"]["method"]).copy(tmp_path / "ordinary")
