"""A container's limits, as Linux shows them under cgroups v1 and v2."""

import json

import numpy as np
import pytest
from PIL import Image

import saf_cli
from saf_cli import limits
from saf_cli.cli import run
from saf_cli.compiled import threads
from tests.pictures import sample

MB = 10**6
NO_LIMIT = 9223372036854771712


@pytest.fixture
def contain(tmp_path, monkeypatch):
    """Lays out /proc/self and the groups' files. The process is in /pod/job, and the mounts show `root`."""

    def lay_out(version, files, root="/"):
        mount = str(tmp_path / "c groups").replace(" ", r"\040")
        v1 = "".join(
            f"3{i} 32 0:3{i} {root} {mount}/{name} rw shared:9 - cgroup cgroup rw,{name}\n"
            for i, name in enumerate(("cpuset", "cpu,cpuacct", "memory"))
        )
        proc = {
            1: ("4:memory:/pod/job\n3:cpuset:/\n2:cpu,cpuacct:/pod/job\n0::/\n", v1),
            2: ("0::/pod/job\n", f"42 32 0:39 {root} {mount} rw - cgroup2 cgroup2 rw\n"),
        }[version]
        files = {f"c groups/{name}": text for name, text in files.items()}
        for name, text in (files | dict(zip(("cgroup", "mountinfo"), proc, strict=True))).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        limits.cpu_limit.cache_clear()

    monkeypatch.setattr(limits, "PROC", tmp_path)
    yield lay_out
    limits.cpu_limit.cache_clear()


@pytest.mark.parametrize(
    ("version", "root", "files", "cores"),
    [
        (2, "/", {"pod/job/cpu.max": "150000 100000"}, 2),
        (2, "/", {"pod/job/cpu.max": "max 100000", "pod/cpu.max": "50000 100000"}, 1),
        (2, "/pod/job", {"cpu.max": "300000 100000"}, 3),
        (2, "/", {"pod/job/cpu.max": "6400000 100000"}, 8),
        (2, "/", {"pod/other/cpu.max": "100000 100000"}, 8),
        (1, "/pod/job", {"cpu,cpuacct/cpu.cfs_quota_us": 400000, "cpu,cpuacct/cpu.cfs_period_us": 100000}, 4),
        (1, "/pod/job", {"cpu,cpuacct/cpu.cfs_quota_us": -1, "cpu,cpuacct/cpu.cfs_period_us": 100000}, 8),
    ],
)
def test_the_threads_follow_the_cpu_quota(contain, monkeypatch, version, root, files, cores):
    monkeypatch.setattr("os.sched_getaffinity", lambda process: range(8), raising=False)
    contain(version, files, root)
    assert threads.thread_count() == cores


V2_USE = {"pod/memory.current": 400 * MB, "pod/memory.stat": f"anon 1\nactive_file {100 * MB}\ninactive_file {MB}"}
V1_USE = {"memory/memory.usage_in_bytes": 400 * MB, "memory/memory.stat": f"total_inactive_file {300 * MB}"}


@pytest.mark.parametrize(
    ("version", "root", "files", "limit", "free"),
    [
        (2, "/", {"pod/job/memory.max": "max", "pod/memory.max": 500 * MB} | V2_USE, 500 * MB, 201 * MB),
        (2, "/pod/job", {"memory.max": 900 * MB, "memory.high": 700 * MB}, 700 * MB, 700 * MB),
        (2, "/", {"pod/job/memory.max": "max"}, None, None),
        (1, "/pod/job", {"memory/memory.limit_in_bytes": 500 * MB} | V1_USE, 500 * MB, 400 * MB),
        (1, "/pod/job", {"memory/memory.stat": f"hierarchical_memory_limit {600 * MB}"}, 600 * MB, 600 * MB),
        (1, "/", {"memory/pod/job/memory.limit_in_bytes": NO_LIMIT}, None, None),
    ],
)
def test_the_tightest_memory_limit_counts(contain, version, root, files, limit, free):
    contain(version, files, root)
    assert (limits.memory_limit(), limits.free_memory()) == (limit, free)


@pytest.mark.parametrize("flags", [[], ["--max-memory", "8GB"]])
def test_an_image_too_large_for_the_container_is_tiled(contain, tmp_path, capsys, flags):
    Image.fromarray(np.tile(sample("coffee"), (2, 2, 1))).save(tmp_path / "a.png")
    command = ["segment", str(tmp_path / "a.png"), "-o", str(tmp_path / "out"), "--json", *flags]
    for limit, tiled in (("max", False), (350 * MB, True)):
        contain(2, {"pod/job/memory.max": limit})
        assert run(command) == 0
        assert json.loads(capsys.readouterr().out)["tiled"] == tiled


def test_what_cannot_be_tiled_is_refused_rather_than_killed(contain, tmp_path, capsys):
    contain(2, {"pod/job/memory.max": 400 * MB})
    Image.fromarray(image := np.tile(sample("coffee")[:200, :200], (2, 2, 1))).save(tmp_path / "a.png")
    assert run(["segment", str(tmp_path / "a.png"), "-o", str(tmp_path / "out"), "--sketch-power", "2"]) == 1
    assert "400MB is free" in capsys.readouterr().err
    with pytest.raises(saf_cli.SafError, match=r"0\.4 GB are free"):
        saf_cli.segment(image, sketch_power=2)
