import matplotlib
import pytest
import torch

matplotlib.use("Agg")
torch.set_num_threads(1)


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="also run the cases that are marked long")


def pytest_collection_modifyitems(config, items):
    def is_long(item):
        mark = item.get_closest_marker("long")
        return mark and (not mark.args or item.callspec.id in mark.args)

    if not config.getoption("--long"):
        config.hook.pytest_deselected(items=list(filter(is_long, items)))
        items[:] = [item for item in items if not is_long(item)]


@pytest.fixture(autouse=True)
def _forget_kernels():
    from ldtorch.numerics import fusing

    fusing._KERNELS.clear()  # some tests stand in for the compiler


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")
