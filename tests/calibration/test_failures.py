"""Workers that die, differ or are absent, and commands that are stopped."""

import contextlib
import functools
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import psutil
import pytest
from distributed import Client, LocalCluster
from problems import THREE_BINS

import deficithawk as dh
from deficithawk.calibration.running import cluster, remote
from deficithawk.calibration.running.engine import Engine

pytestmark = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")

LOCAL = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
DIE = functools.partial(os._exit, 1)
TASKS = [functools.partial(pow, 2, 3), DIE, functools.partial(pow, 3, 2)]
SIGNALS = [{"value": k, "signal": {"values": [2, k, 1]}} for k in range(1, 200)]
LONG_SCAN = {"version": 1, **THREE_BINS, "scan": {"signals": SIGNALS}, "toys": 20_000}


def until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


def running(processes):
    left = []
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            left += [process] * (process.status() != psutil.STATUS_ZOMBIE)
    return left


@contextlib.contextmanager
def long_scan(folder, *flags):
    """A `scan` in a process group of its own, as in a terminal."""
    (folder / "a.json").write_text(json.dumps(LONG_SCAN))
    command = [sys.executable, "-m", "deficithawk", "scan", "a.json", "--quiet", "--cache=toys"]
    with subprocess.Popen(
        [*command, "--output=out.json", *flags],
        cwd=folder,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


@contextlib.contextmanager
def dask_process(role, *flags, path=None):
    command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *flags]
    command += ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
    environment = os.environ | ({"PYTHONPATH": str(path)} if path else {})
    with subprocess.Popen(command, env=environment, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for_some_points(folder):
    dh.scan(None, LONG_SCAN, shard=(1, 50), workers=1, cache=folder / "four")
    enough = len(list(folder.glob("four/*/*/*.toys")))
    until(lambda: len(list(folder.glob("toys/*/*/*.toys"))) > 1.5 * enough)


def assert_finished_points_are_kept(folder):
    points = dh.load_result(folder / "out.json").points
    kept = [point for point in points if point.error is None]
    assert 0 < len(kept) < len(points) == len(SIGNALS)
    alone = {**THREE_BINS, "signal": {"values": [2, kept[0].parameters["value"], 1]}}
    assert kept[0].upper_limit == dh.upper_limit(None, alone, toys=20_000, workers=1).upper_limit


@pytest.fixture
def scheduler():
    with LocalCluster(
        n_workers=0, threads_per_worker=1, processes=False, protocol="tcp", **LOCAL
    ) as own:
        yield own


@pytest.fixture
def watchful(monkeypatch):
    monkeypatch.setattr(remote, "_SECONDS_BETWEEN_LOOKS", 0.05)


def test_a_task_that_kills_its_process_takes_no_other_with_it():
    with Engine(2) as engine:
        assert dict(engine.run(TASKS, False, lambda k: "killed")) == {0: 8, 1: "killed", 2: 9}


def test_a_broken_executor_of_the_users_gives_a_message():
    pool = ProcessPoolExecutor(1, mp_context=get_context("spawn"))
    with pool, pytest.raises(dh.ComputationError, match="BrokenProcessPool"):
        list(Engine(1, pool).run([DIE], False))


@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGTERM], ids=lambda sent: sent.name)
def test_a_stop_keeps_the_finished_points_and_leaves_no_process(tmp_path, sent):
    with long_scan(tmp_path, "--workers=2") as process:
        wait_for_some_points(tmp_path)
        children = psutil.Process(process.pid).children(recursive=True)
        os.killpg(process.pid, sent)
        warning, error = process.stderr.read().splitlines()
        assert process.wait() == 128 + sent
        until(lambda: not running(children), 10)
    assert "incomplete" in warning and "Interrupted" in error
    assert_finished_points_are_kept(tmp_path)


def test_workers_end_with_a_parent_that_is_killed(tmp_path):
    with long_scan(tmp_path, "--workers=2") as process:
        until(lambda: any(tmp_path.glob("toys/*/*/*.toys")))
        children = psutil.Process(process.pid).children(recursive=True)
        process.kill()
        assert len(children) >= 2
        until(lambda: not running(children), 10)


def test_a_scheduler_needs_no_deficithawk_and_its_loss_keeps_the_finished_points(tmp_path):
    (tmp_path / "bare").mkdir()
    (tmp_path / "bare/deficithawk.py").write_text("raise ImportError")
    card = tmp_path / "scheduler.json"
    with contextlib.ExitStack() as stack:
        flags = "--port=0", f"--scheduler-file={card}"
        own = stack.enter_context(dask_process("scheduler", *flags, path=tmp_path / "bare"))
        until(lambda: card.exists() and card.read_text().endswith("}"))
        address = json.loads(card.read_text())["address"]
        stack.enter_context(dask_process("worker", address, "--no-nanny", "--nthreads=1"))
        process = stack.enter_context(long_scan(tmp_path, f"--scheduler={address}"))
        wait_for_some_points(tmp_path)
        own.kill()
        warning, error = process.stderr.read().splitlines()
        assert process.wait() == 1
    assert "incomplete" in warning and "scheduler" in error
    assert_finished_points_are_kept(tmp_path)


def test_a_cluster_without_workers_says_so_and_goes_on_when_one_comes(scheduler, watchful, caplog):
    def add_a_worker():
        try:
            until(lambda: "has no workers" in caplog.text, 30)
        finally:
            scheduler.scale(1)

    threading.Thread(target=add_a_worker).start()
    found = dh.hypotest(2, None, THREE_BINS, scheduler=scheduler.scheduler_address)
    assert "has no workers" in caplog.text
    assert found == dh.hypotest(2, None, THREE_BINS)


def test_a_task_that_kills_dask_workers_takes_no_other_with_it():
    settings = {
        "scheduler_kwargs": {"allowed_failures": 0},
        "n_workers": 1,
        "threads_per_worker": 1,
    }
    with LocalCluster(**settings, **LOCAL) as own, Client(own) as client:
        engine = Engine(1, client)
        assert dict(engine.run([DIE], False, lambda k: "killed")) == {0: "killed"}
        assert dict(engine.run(TASKS[::2], False)) == {0: 8, 1: 9}


@pytest.mark.parametrize(
    ("file", "line", "message"),
    [
        ("_version.py", "__version__ = '0.0.1'", "has deficithawk 0.0.1"),
        ("ceilings.py", "TOYS = 1", "code differs"),
        ("__init__.py", "import deficithawk_is_not_here", "cannot run the work"),
    ],
)
def test_a_worker_with_another_version_is_refused(scheduler, tmp_path, file, line, message):
    copy = tmp_path / "deficithawk"
    shutil.copytree(Path(dh.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    with (copy / file).open("a") as stream:
        print(line, file=stream)
    worker = dask_process("worker", scheduler.scheduler_address, "--no-nanny", path=tmp_path)
    with worker, pytest.raises(dh.ComputationError, match=message):
        dh.hypotest(2, None, THREE_BINS, scheduler=scheduler.scheduler_address)


@pytest.mark.parametrize(("scheme", "advice"), [("tcp", "address"), ("tls", "certificates")])
def test_a_refused_connection_names_its_remedy(monkeypatch, scheme, advice):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"{scheme}://127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(dh.InputError, match=advice):
            dh.hypotest(2, None, THREE_BINS, scheduler=address)
