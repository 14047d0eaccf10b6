import shutil

import pytest

from helpers import ROOT


@pytest.fixture
def copy(tmp_path):
    def copied(name):
        source = ROOT / "tests" / "fixtures" / name
        return (shutil.copytree if source.is_dir() else shutil.copy)(source, tmp_path / name)

    return copied
