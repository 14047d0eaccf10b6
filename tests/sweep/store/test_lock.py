import errno
import os
import subprocess
import sys
import time

import pytest

import jqpso
from jqpso._sweep.store import lock

from helpers import spec

HOLDER = """
import fcntl, pathlib, socket, sys, time
from jqpso._sweep.store import lock
def refuse(*_): raise OSError({code}, "no locks here")
fcntl.flock, lock.LEASE_SECONDS = refuse, 3.0
if {elsewhere}: socket.gethostname = lambda: "another-node"
with lock.locked(pathlib.Path(sys.argv[1])):
    print(flush=True)
    time.sleep(600)
"""


@pytest.mark.slow
@pytest.mark.parametrize(("code", "elsewhere"), [(errno.ENOLCK, False), (errno.EOPNOTSUPP, True)])
def test_without_flock_there_is_one_writer_and_a_kill_frees_the_folder(
    tmp_path, monkeypatch, without_report, code, elsewhere
):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    monkeypatch.setattr(lock, "LEASE_SECONDS", 3.0)
    command = [sys.executable, "-c", HOLDER.format(code=code, elsewhere=elsewhere), tmp_path]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as holder:
        try:
            holder.stdout.readline()
            with pytest.raises(BlockingIOError, match="Another jqpso is writing"):
                jqpso.sweep(spec(), tmp_path)
        finally:
            holder.kill()
    assert len(jqpso.sweep(spec(), tmp_path)) == 3


def test_a_writer_that_has_lost_its_lease_stops(tmp_path):
    with lock.locked(tmp_path) as hold, pytest.raises(BlockingIOError):
        (tmp_path / ".jqpso-lease").unlink()
        for _ in range(600):
            hold()
            time.sleep(0.1)


@pytest.mark.slow
@pytest.mark.parametrize("content", ["", "12", "\0" * 80])
@pytest.mark.parametrize("age", [0, 86400])
def test_a_lease_that_was_never_written_in_full_runs_out(tmp_path, monkeypatch, content, age):
    monkeypatch.setattr(lock, "LEASE_SECONDS", 1.5)
    (lease := tmp_path / ".jqpso-lease").write_text(content)
    os.utime(lease, (time.time() - age,) * 2)
    with lock.locked(tmp_path):
        assert lease.read_text() != content
