"""The plugin of `make sanitize`: each launch runs as Triton's compiled IR, under ttsem.

That finds accesses out of bounds, and races between the programs of a launch.
"""

import os

import pytest

os.environ["TRITON_INTERPRET"] = "0"


@pytest.fixture(scope="session", autouse=True)
def _compiled_ir():
    from ttsem import _fakedriver, harness, sanitize

    known = {}

    def ir_for_launch(record, stage, target, *_, **__):
        """By itself, ttsem would compile for every launch."""
        kinds = (getattr(x, "dtype", None) or x >= 2**31 for x in record.args)
        if (key := (record.fn, str(record.kwargs), *kinds)) not in known:
            known[key] = harness.mlir.to_generic(harness._stage_text(record, stage, target), None)
        return known[key]

    harness.mlir.enable_generic_printing()
    harness.ir_for_launch = ir_for_launch
    with sanitize.session(cuda_is_cpu=False) as state:
        _fakedriver.unstub_torch_cuda()
        yield
    assert state.launches
    assert not state.races_unchecked
    print(f"\nttsem checked {state.launches} launches of {len(known)} kernels")
