import pytest

from jlrlm.errors import SettingError
from jlrlm.runtime import memory


@pytest.mark.parametrize("given", ["nan", "0", "-1", "8GB"])
def test_a_limit_that_is_no_size_is_refused(given, monkeypatch):
    monkeypatch.setenv("JLRLM_MEMORY_GB", given)
    with pytest.raises(SettingError, match="a number above 0"):
        memory.memory_limit()


def test_a_containers_limit_counts_wherever_it_is_written(tmp_path, monkeypatch):
    (tmp_path / "unlimited").write_text("max\n")
    (tmp_path / "limited").write_text("4096\n")
    paths = [tmp_path / name for name in ("missing", "unlimited", "limited")]
    monkeypatch.setattr(memory, "CONTAINER_LIMITS", paths)
    monkeypatch.delenv("JLRLM_MEMORY_GB", raising=False)
    assert memory.memory_limit() == 4096
