"""A signal or a full disk in the middle of a checkpoint keeps its own error, and the old file."""

import itertools
import multiprocessing
import signal
import sys

import pytest
import torch

from tsl import InputError
from tsl.format import load_checkpoint, save_checkpoint

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="forks the test's process")
OLD, NEW = {"weights": [1.0]}, {"weights": [2.0], "moments": torch.ones(10_000)}


def exit_code_of(function, *arguments):
    """Run in a process of its own, since a failure in torch's C++ writer aborts it."""
    process = multiprocessing.get_context("fork").Process(target=function, args=arguments)
    process.start()
    process.join()
    return process.exitcode


def exit_at_call(number):
    """Return a profile function that exits as a signal's handler would, at a chosen moment."""
    calls = itertools.count(1)

    def profile(frame, event, _):
        if event in ("call", "c_return") and next(calls) == number:
            raise SystemExit(143)

    return profile


def interrupt_at_every_call(path):
    for number in itertools.count(1):
        save_checkpoint(OLD, path)
        try:
            sys.setprofile(exit_at_call(number))
            save_checkpoint(NEW, path)
        except SystemExit as ending:
            assert ending.code == 143
        else:
            break
        finally:
            sys.setprofile(None)
        assert load_checkpoint(path)["weights"] in (OLD["weights"], NEW["weights"])
    assert number > 100  # or the interruptions never reached torch


def test_a_signal_at_any_moment_keeps_its_exit_code(tmp_path):
    assert exit_code_of(interrupt_at_every_call, tmp_path / "last.ckpt") == 0


def save_without_room(path):
    import resource

    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))  # half of the new checkpoint
    with pytest.raises(InputError, match="cannot be written"):
        save_checkpoint(NEW, path)


def test_a_disk_that_fills_midway_gives_one_line(tmp_path):
    path = tmp_path / "last.ckpt"
    save_checkpoint(OLD, path)
    assert exit_code_of(save_without_room, path) == 0
    assert load_checkpoint(path)["weights"] == OLD["weights"]
    assert list(tmp_path.iterdir()) == [path]
