import os
from pathlib import PurePosixPath

import pytest

from jaxrot.backend import machine

GIB, JOB = 2**30, "slurm/uid_1/job_7"
SYSTEMS = {
    "none": ({}, 64, None),
    "v2, unlimited": ({"own": "0::/", "memory.max": "max", "cpu.max": "max 100000"}, 64, None),
    "v2, container": ({"own": "0::/", "memory.max": GIB, "cpu.max": "150000 100000"}, 2, GIB),
    "v2, Slurm": (
        {
            "own": f"0::/{JOB}/step_0",
            f"{JOB}/step_0/memory.max": 2 * GIB,
            f"{JOB}/memory.max": GIB,
            f"{JOB}/cpu.max": "300000 100000",
        },
        3,
        GIB,
    ),
    "v1, container": (
        {
            "own": "4:memory:/docker/abc\n3:cpu,cpuacct:/docker/abc\n1:name=systemd:/",
            "memory/memory.limit_in_bytes": GIB,
            "cpu,cpuacct/cpu.cfs_quota_us": 25000,
            "cpu,cpuacct/cpu.cfs_period_us": 50000,
        },
        1,
        GIB,
    ),
    "v1, Slurm": (
        {
            "own": f"4:memory:/{JOB}\n3:cpu,cpuacct:/{JOB}",
            "memory/memory.limit_in_bytes": 2**63 - 4096,
            f"memory/{JOB}/memory.limit_in_bytes": GIB,
            f"cpu/{JOB}/cpu.cfs_quota_us": -1,
        },
        64,
        GIB,
    ),
    "Slurm alone": ({"SLURM_CPUS_PER_TASK": 4, "SLURM_MEM_PER_NODE": 1024}, 4, GIB),
    "Slurm, for each CPU": ({"SLURM_CPUS_ON_NODE": 8, "SLURM_MEM_PER_CPU": 128}, 8, GIB),
    "Slurm, whole node": ({"SLURM_MEM_PER_NODE": 0}, 64, None),
}


@pytest.mark.skipif(os.name != "posix", reason="control groups are Linux's")
@pytest.mark.parametrize("name", SYSTEMS)
def test_limits(name, tmp_path, monkeypatch):
    files, cores, memory = SYSTEMS[name]
    for variable in [x for x in os.environ if x.startswith("SLURM_")]:
        monkeypatch.delenv(variable)
    for path, content in files.items():
        if path.startswith("SLURM_"):
            monkeypatch.setenv(path, str(content))
        else:
            (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / path).write_text(f"{content}\n")
    monkeypatch.setattr(machine, "_CGROUPS", PurePosixPath(tmp_path))
    monkeypatch.setattr(machine, "_OWN_GROUPS", PurePosixPath(tmp_path / "own"))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    whole = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    assert (machine.cores(), machine.memory()) == (cores, memory or whole)
