import gc
import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, Phase, settings

# Tests never touch the user's kernels. Set SPIKING_CACHE to keep theirs from run to run.
_cache = tempfile.TemporaryDirectory()
os.environ.setdefault("SPIKING_CACHE", _cache.name)
# Tests run side by side, so idle threads must not spin. PyTorch reads this when it is imported.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")


os.environ.setdefault("MPLBACKEND", "agg")
# Spares `torch.compile` from building test programs for each kind of vector instruction.
os.environ.setdefault("TORCHINDUCTOR_VEC_ISA_OK", "1")

import torch  # noqa: E402
from helpers import seed  # noqa: E402

# Without a GPU, Triton's kernels are interpreted. It reads this when it is imported.
os.environ.setdefault("TRITON_INTERPRET", "0" if torch.cuda.is_available() else "1")

_common = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
# Each example compiles kernels, so shrinking one would take minutes.
_common["phases"] = [Phase.explicit, Phase.generate]
settings.register_profile("quick", max_examples=10, derandomize=True, **_common)
settings.register_profile("long", max_examples=200, print_blob=True, **_common)
settings.load_profile("quick")


def pytest_collection_finish():
    gc.freeze()  # Or every full collection would search all that has been imported.


@pytest.fixture(autouse=True)
def _seed():
    seed(0)


@pytest.fixture(params=["reference", "fused"])
def engine(request):
    return request.param


@pytest.fixture
def data():
    """The folder of real data sets, which are not part of the repository."""
    folder = Path(os.environ.get("SPIKING_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not (folder / "MNIST" / "raw").is_dir():
        pytest.skip("no real data: set SPIKING_DATA to a folder that holds MNIST/raw and the rest")
    return folder.resolve()
