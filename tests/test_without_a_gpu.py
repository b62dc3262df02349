"""What needs a process of its own: CUDA's rules on a stand-in device, and Triton's compiler."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

pytest.importorskip("triton")
TESTS = Path(__file__).parent


def passes(module, **variables):
    paths = os.pathsep.join(map(str, (TESTS, TESTS.parent)))
    environment = {**os.environ, "PYTHONPATH": paths, **variables}
    command = [sys.executable, "-m", module]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.stdout.endswith("passed\n"), done.stderr


def test_a_steady_run_never_waits_for_the_device():
    from torch.utils import backend_registration

    if not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"):
        pytest.skip("this PyTorch cannot have a device that is written in Python")
    passes("gpu.steady_runs", TRITON_INTERPRET="1")


def test_kernels_compile_for_sm_80_and_sm_90(tmp_path):
    pytest.importorskip("triton", "3.4")
    passes("gpu.compile_all", TRITON_INTERPRET="0", TRITON_CACHE_DIR=str(tmp_path))
