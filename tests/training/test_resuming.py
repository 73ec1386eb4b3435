"""Checkpoints, Ctrl-C, and several processes."""

import functools
import os
import runpy
import signal
import socket
import subprocess
import sys
from unittest import mock

import pytest
import torch

import bwler
from bwler.training import _ranks

SCRIPT = """
import atexit, os, signal, sys, torch, weakref, bwler
from unittest import mock

OPTIONS = {"adam": {"lr": 0.01}, "lbfgs": {}, "nncg": {"rank": 6, "cg_steps": 4, "refresh": 3}}
OPTIONS |= {"gauss_newton": {}, "ssbroyden": {}, torch.optim.RMSprop: {"final_lr": 1e-3}}

def run(optimizer, steps=10, collocation="uniform", net=True, **options):
    torch.manual_seed(0)
    problem = bwler.problems.reaction()
    rate = problem.unknown("rate", 1)
    problem.condition(lambda s: s.u_t - s.rate, problem.domain.face(t=0, x=0))
    problem.observe([[0.5, 3], [1, 1], [0, 2]], [0.9, 0.7, 0.3])
    axes = bwler.Chebyshev(4, 0, 1), bwler.Fourier(5)
    model = bwler.MLP(2, width=5, depth=2) if net else bwler.BWLer(axes)
    options = {"points": 51, "progress": False} | OPTIONS[optimizer] | options
    history = bwler.train(model, problem, optimizer, steps, collocation, **options)
    return torch.cat([p.detach().flatten() for p in (*model.parameters(), rate)]), history.loss

def shared(**options):
    ways = [(name, 4, way, way != "nodes") for name in OPTIONS for way in ("uniform", "nodes")]
    ways += [("gauss_newton", 3, "adaptive", True), ("ssbroyden", 3, "adaptive", True)]
    dual = run("gauss_newton", 3, points=9, budget=1e4)
    with mock.patch.object(bwler.optim._gauss_newton, "FIRST_SKETCH", 8):
        sketched = run("gauss_newton", 3)
    with mock.patch.object(bwler.optim._forms, "_LEAST_FOR_PRIMAL", 1):
        by_qr = run("gauss_newton", 3)
    with mock.patch.object(bwler.optim._linearisation, "_LARGEST_GRID", 8):
        matrix_free = run("gauss_newton", 2, net=False)
    return [dual, sketched, by_qr, matrix_free, *(run(*way) for way in ways)]

if __name__ == "__main__" and sys.argv[1] == "die":
    torch.set_num_threads(int(sys.argv[3]))
    bwler.training._checkpoint._INTERVAL, bwler.training._checkpoint._SHARE = 0, 1e9
    writes, sync = [], os.fsync
    def dying(file):
        writes.append(file)
        if len(writes) == 6:
            os.ftruncate(file, 100)
            os.kill(os.getpid(), signal.SIGKILL)
    os.fsync = dying
    run("nncg", checkpoint=sys.argv[2])
elif __name__ == "__main__":
    # A group that is still alive as Python ends can abort the process, now and then.
    atexit.register(lambda: group() is None or os._exit(3))
    run("adam", 2, checkpoint=sys.argv[1] + ".checkpoint")
    group = weakref.ref(torch.distributed.group.WORLD)
    resumed = run("adam", 4, checkpoint=sys.argv[1] + ".checkpoint")
    torch.save((shared(), resumed), sys.argv[1] + os.environ["RANK"])
"""


@pytest.fixture
def script(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    return runpy.run_path(str(tmp_path / "script.py"))


def assert_same(first, second):
    assert torch.equal(first[0], second[0])
    assert first[1] == second[1]


@pytest.mark.parametrize("collocation", ["uniform", "adaptive"])
@pytest.mark.parametrize(
    "optimizer", ["adam", "lbfgs", "nncg", "gauss_newton", "ssbroyden", torch.optim.RMSprop]
)
def test_ctrl_c_and_resuming_change_nothing(script, tmp_path, optimizer, collocation):
    def press(history):
        if len(history) == 5:
            signal.raise_signal(signal.SIGINT)

    run = functools.partial(script["run"], steps=12, collocation=collocation)
    path = tmp_path / "run"
    with pytest.raises(KeyboardInterrupt) as caught:
        run(optimizer, checkpoint=path, callback=press)
    assert (len(caught.value.history), caught.value.history.status) == (5, "interrupted")
    steps = []
    assert_same(run(optimizer, checkpoint=path, callback=steps.append), run(optimizer))
    assert len(steps) == 7


def test_kill_in_the_middle_of_a_write(script, tmp_path):
    command = [
        sys.executable,
        tmp_path / "script.py",
        "die",
        tmp_path / "run",
        str(torch.get_num_threads()),
    ]
    assert subprocess.run(command).returncode == -signal.SIGKILL
    steps = []
    assert_same(
        script["run"]("nncg", checkpoint=tmp_path / "run", callback=steps.append),
        script["run"]("nncg"),
    )
    assert len(steps) == 5


@pytest.mark.parametrize("version", [1, 2])
def test_a_checkpoint_of_each_version(script, tmp_path, request, version):
    kept = request.path.parent / f"version_{version}.safetensors"
    (tmp_path / "run").write_bytes(kept.read_bytes())
    steps = []
    resumed = script["run"]("nncg", checkpoint=tmp_path / "run", callback=steps.append)
    torch.testing.assert_close(resumed, script["run"]("nncg"), rtol=1e-6, atol=1e-6)
    assert len(steps) == 5


def test_a_checkpoint_of_version_3_holds_its_points(script, tmp_path, request):
    (tmp_path / "run").write_bytes((request.path.parent / "version_3.safetensors").read_bytes())
    run, steps = functools.partial(script["run"], "gauss_newton", 6, "adaptive"), []
    resumed = run(checkpoint=tmp_path / "run", callback=steps.append)
    torch.testing.assert_close(resumed, run(), rtol=1e-6, atol=1e-6)
    assert len(steps) == 3


def test_other_points_of_the_users_are_noticed(script, tmp_path):
    points = torch.rand(2000, 2, dtype=torch.float64)
    for steps in 1, 2:
        script["run"]("adam", steps, "nodes", points=points.clone(), checkpoint=tmp_path / "run")
    points[1000] = 0.5
    with pytest.raises(ValueError, match=r"points=<numbers of shape \(2000, 2\)"):
        script["run"]("adam", 3, "nodes", points=points, checkpoint=tmp_path / "run")


def test_a_changed_problem_gets_a_warning(tmp_path):
    def run(speed):
        problem, model = bwler.problems.convection(speed), bwler.MLP(2, width=2)
        bwler.train(model, problem, steps=1, points=9, checkpoint=tmp_path / "run")

    run(3)
    run(3)
    with pytest.warns(UserWarning, match="residuals or the data differ"):
        run(4)


def test_an_optimizers_tensors_keep_their_layout(tmp_path):
    class ByColumns(torch.optim.SGD):
        def step(self):
            state = self.state[self.param_groups[0]["params"][0]]
            state.setdefault("basis", [torch.rand(3, 3, dtype=torch.float64).T])
            strides.append(state["basis"][0].stride())

    strides, problem = [], bwler.problems.wave()
    for steps in 1, 2:
        model = bwler.MLP(2, width=2)
        bwler.train(model, problem, ByColumns, steps, points=9, checkpoint=tmp_path / "run")
    assert strides == [(1, 3), (1, 3)]


def test_another_runs_checkpoint_is_refused_and_kept(script, tmp_path):
    script["run"]("adam", 1, checkpoint=tmp_path / "run")
    before = (tmp_path / "run").read_bytes()
    with pytest.raises(ValueError, match="seed=0, but this one has 1"):
        script["run"]("adam", checkpoint=tmp_path / "run", seed=1)
    assert (tmp_path / "run").read_bytes() == before


def test_ctrl_c_leaves_the_parameters_of_the_lowest_loss():
    def press(history):
        if len(history) == 8:
            raise KeyboardInterrupt

    problem, model = bwler.problems.wave(), bwler.MLP(2, width=4)
    with pytest.raises(KeyboardInterrupt) as caught:
        bwler.train(model, problem, lr=1, points=50, callback=press, progress=False)
    losses = caught.value.history.loss
    assert problem.loss(model, points=50).item() == min(losses) < losses[-1]


def test_two_ranks_match_one_process(script, tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    launch = [
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
    ]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    command = [sys.executable, *launch, tmp_path / "script.py", tmp_path / "rank"]
    subprocess.run(command, env=os.environ | loopback, check=True, timeout=300)
    (first, resumed), second = (torch.load(tmp_path / f"rank{rank}") for rank in (0, 1))
    torch.testing.assert_close((first, resumed), second, rtol=0, atol=0)
    torch.testing.assert_close(first, script["shared"](), rtol=1e-9, atol=1e-10)
    assert len(resumed[1]) == 4


def test_a_long_history_stays_out_of_the_header(tmp_path):
    def lengthen(history):
        history.loss[:0] = history.seconds[:0] = [1 / 3] * 50_000

    problem, model, path = bwler.problems.wave(), bwler.MLP(2, width=2), tmp_path / "run"
    first = bwler.train(model, problem, steps=1, points=9, checkpoint=path, callback=lengthen)
    assert int.from_bytes(path.read_bytes()[:8], "little") < 20_000
    assert bwler.train(model, problem, steps=1, points=9, checkpoint=path) == first


@pytest.mark.parametrize("index", [0, 1])
def test_each_rank_of_nccl_needs_its_own_gpu(index):
    """This process is rank 1 of a group that the script has started, and rank 0 has GPU 0."""

    def gather(found, own, group):
        assert group == "on the host"
        found[:] = "0", own

    answers = {"is_initialized": True, "get_rank": 1, "get_world_size": 2, "get_backend": "nccl"}
    dist = mock.Mock(all_gather_object=gather, new_group=lambda backend: "on the host")
    dist.configure_mock(**{f"{name}.return_value": x for name, x in answers.items()})
    cuda = mock.Mock(get_device_properties=lambda device: mock.Mock(uuid=device.index))
    with mock.patch.object(_ranks, "dist", dist), mock.patch.object(torch, "cuda", cuda):
        if index == 0:
            with pytest.raises(ValueError, match=r"cuda:0 in rank 1.*LOCAL_RANK"):
                _ranks.Ranks(torch.device("cuda", 0))
        else:
            _ranks.Ranks(torch.device("cuda", 1)).from_first(list)
            cuda.set_device.assert_called_once_with(torch.device("cuda", 1))
            dist.broadcast_object_list.assert_called_once_with([None], 0, "on the host")
