import pytest

from bench.dashboard.runs import FORMAT

MISSING = set()


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="run a few small cases, briefly")


def pytest_configure(config):
    config.addinivalue_line("markers", "quick: a case that --quick runs")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--quick"):
        items[:] = [
            item
            for item in items
            if not item.originalname.endswith("_races") or item.get_closest_marker("quick")
        ]
    for item in items:
        item.add_marker(pytest.mark.filterwarnings("ignore"))  # Peers warn as they please.


def pytest_benchmark_update_json(config, benchmarks, output_json):
    quick = config.getoption("--quick")
    output_json["proxpgd"] = {"format": FORMAT, "missing": sorted(MISSING), "quick": quick}


@pytest.fixture
def missing():
    return MISSING


@pytest.fixture
def budget(request):
    """The seconds to spend on timing one entrant."""
    return 0.03 if request.config.getoption("--quick") else 0.2
