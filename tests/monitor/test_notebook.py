"""Progress in a real Jupyter kernel."""

import pytest
from jupyter_client import KernelManager

CELL = """
import time
import mimc_dist as md

def solve(index, random):
    time.sleep(0.01)
    return 4.0 ** -index[0] * (1 + random.normal())

solve.__name__ = "<b>mine</b>"
result = md.estimate(md.Solver(solve, vectorised=True), 1e-2, seed=1, workers=0)
"""


@pytest.mark.long
def test_progress_is_one_output_that_updates_in_place(tmp_path):
    kernel, messages = KernelManager(transport="ipc", ip=str(tmp_path / "k")), []
    kernel.start_kernel(cwd=tmp_path)
    client = kernel.blocking_client()
    try:
        client.start_channels()
        client.wait_for_ready(timeout=120)
        reply = client.execute_interactive(CELL, output_hook=messages.append, timeout=300)
    finally:
        client.stop_channels()
        kernel.shutdown_kernel(now=True)
    assert reply["content"]["status"] == "ok"
    outputs = [each for each in messages if each["msg_type"] not in ("status", "execute_input")]
    first, *later = (each["msg_type"] for each in outputs)
    assert (first, set(later)) == ("display_data", {"update_display_data"})
    assert len({each["content"]["transient"]["display_id"] for each in outputs}) == 1
    last = outputs[-1]["content"]["data"]["text/html"]
    assert "converged" in last
    assert "<b>mine</b>" not in last
