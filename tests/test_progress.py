"""What long runs write to stderr."""

import io
import re
import sys
import types

import pytest

import bwler
from bwler import _progress


def run_both():
    problem = bwler.problems.wave()
    bwler.train(bwler.MLP(2, width=2), problem, steps=30, points=9, progress=True)
    bwler.solve(problem, (24, 24), tol=0.1, progress=True)


def test_a_log_gets_a_few_plain_lines(capsys):
    run_both()
    log = capsys.readouterr().err
    assert re.fullmatch(r"[ -~×\n]*\n", log)
    assert re.search(r"^adam: step 30/30, loss .*\nbwler \d+ s, grid 24", log, re.MULTILINE)
    assert log.count("\n") < 10


def test_a_terminal_gets_one_line_that_is_rewritten(monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    run_both()
    assert "\radam" in terminal.getvalue()
    assert "\rbwler" in terminal.getvalue()


@pytest.mark.parametrize(("progress", "lines"), [(None, range(12, 20)), (False, [0])])
def test_an_hour_of_steps(monkeypatch, capsys, progress, lines):
    clock = types.SimpleNamespace(now=0, perf_counter=lambda: clock.now)
    monkeypatch.setattr(_progress, "time", clock)
    counter = _progress.StepCounter("adam", 0, 3600, progress)
    for second in range(3600):
        clock.now = second
        counter.step(1.0)
    counter.close()
    assert capsys.readouterr().err.count("\n") in lines
