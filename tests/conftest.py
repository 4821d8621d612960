import matplotlib
import pytest
import torch

matplotlib.use("Agg")
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _forget_kernels():
    from ldtorch.numerics import fusing

    fusing._KERNELS.clear()  # some tests stand in for the compiler


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")
