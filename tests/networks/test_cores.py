"""A container's quota of CPU time limits the cores that are used."""

import pytest

from readme_jax.networks import device

OLD_PERIOD = {"cpu/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("listing", "files", "cores"),
    [
        ("0::/", {"cpu.max": "150000 100000\n"}, 2),
        ("0::/", {"cpu.max": "20000 100000\n"}, 1),
        ("0::/", {"cpu.max": "max 100000\n"}, 16),
        ("0::/", {"cpu.max": "6400000 100000\n"}, 16),
        ("0::/pod/job", {"pod/cpu.max": "300000 100000", "pod/job/cpu.max": "max 100000"}, 3),
        ("2:memory:/\n1:cpu,cpuacct:/a/b", {"cpu/cpu.cfs_quota_us": "400000\n", **OLD_PERIOD}, 4),
        ("1:cpu:/", {"cpu/cpu.cfs_quota_us": "-1\n", **OLD_PERIOD}, 16),
        ("nonsense", {}, 16),
    ],
)
def test_a_quota_limits_the_cores(tmp_path, monkeypatch, listing, files, cores):
    for name, text in {"listing": listing, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(device, "CGROUP_LIST", tmp_path / "listing")
    monkeypatch.setattr(device, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(16), raising=False)
    assert device.usable_cores() == cores
