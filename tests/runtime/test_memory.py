import pytest

from jlrlm.errors import SettingError
from jlrlm.runtime import memory


@pytest.mark.parametrize("given", ["nan", "0", "-1", "8GB"])
def test_a_limit_that_is_no_size_is_refused(given, monkeypatch):
    monkeypatch.setenv("JLRLM_MEMORY_GB", given)
    with pytest.raises(SettingError, match="a number above 0"):
        memory.memory_limit()


@pytest.mark.parametrize(
    ("groups", "limited"),
    [
        ("", "memory.max"),
        ("", "memory/memory.limit_in_bytes"),
        ("0::/slurm/job_7/step_0\n", "slurm/job_7/memory.max"),
        ("5:cpu:/a\n4:blkio,memory:/job:7/step\n", "memory/job:7/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_any_control_group_above_counts(groups, limited, tmp_path, monkeypatch):
    files = {"own": groups, "slurm/job_7/step_0/memory.max": "max", "other/memory.max": "1"}
    for name, content in (files | {limited: "4096\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content)
    monkeypatch.setattr(memory, "OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "GROUPS", tmp_path)
    monkeypatch.delenv("JLRLM_MEMORY_GB", raising=False)
    assert memory.memory_limit() == 4096
