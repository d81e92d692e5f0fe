"""The most local workers, on stand-ins for the files of cgroups."""

from types import SimpleNamespace

import pytest

from mimc_dist.execution.local import capacity

V1 = "4:cpu,cpuacct:/user/session\n3:memory:/user/session\n1:name=systemd:/\n"
V2, GIB = "0::/user/session\n", 2**30


@pytest.mark.parametrize(
    ("membership", "files", "count"),
    [
        (V2, {"user/session/cpu.max": "max 100000", "user/memory.max": "max"}, 128),
        (V2, {"user/session/cpu.max": "max 100000", "user/cpu.max": "350000 100000"}, 4),
        (V2, {"user/session/cpu.max": "800000 100000", "cpu.max": "50000 100000"}, 1),
        (V2, {"user/memory.max": 2 * GIB}, 4),
        (V2, {"user/session/memory.high": GIB // 8}, 1),
        (
            V1,
            {"cpu,cpuacct/user/cpu.cfs_quota_us": -1, "cpu,cpuacct/user/cpu.cfs_period_us": 9},
            128,
        ),
        (V1, {"cpu,cpuacct/user/cpu.cfs_quota_us": 18, "cpu,cpuacct/user/cpu.cfs_period_us": 9}, 2),
        (V1, {"memory/user/memory.limit_in_bytes": 4 * GIB}, 9),
        (None, {}, 128),
    ],
)
def test_a_limit_on_any_parent_cgroup_holds(membership, files, count, tmp_path, monkeypatch):
    for name, text in (files | ({"membership": membership} if membership else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n".rstrip() + "\n")
    monkeypatch.setattr(capacity, "CPU_COUNT", 128)
    monkeypatch.setattr(capacity, "_CGROUPS", tmp_path)
    monkeypatch.setattr(capacity, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=512 * GIB))
    assert capacity.most_workers() == count
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=GIB))
    assert capacity.most_workers() == 1
