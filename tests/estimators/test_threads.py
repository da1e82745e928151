"""Sharing out frames, interrupts, and the state that other threads can see."""

import signal
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import unfolded_mm as um
from tests.helpers import distance, run, small
from unfolded_mm.estimators import threads


@pytest.fixture(autouse=True)
def two_threads_and_small_chunks(monkeypatch):
    monkeypatch.setattr("unfolded_mm.estimators.base._CHUNK_ENTRIES", 8000)
    monkeypatch.setattr("unfolded_mm.adaptation.blocks._CHANNELS", 1)  # blocks of 16 frames
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def spied(name="unfolded_plus"):
    """An estimator, and the threads that run its layers."""
    estimator, seen = um.build_estimator(name), set()
    layer = getattr(estimator, "network", estimator).layer
    layer.register_forward_hook(lambda *_: seen.add(threading.current_thread()))
    return estimator, seen


@pytest.mark.parametrize("name", ["unfolded_plus", "mm"])
@pytest.mark.parametrize(("frames", "changes"), [(7, {}), (48, {"activity": 0.16}), (32, {"dc_offset_db": -10})])
def test_shared_frames_give_the_result_of_one_thread(name, frames, changes):
    capture, (estimator, seen) = small(frames, **changes), spied(name)
    shared = um.estimate(capture, estimator)
    assert seen - {threading.main_thread()}
    with ThreadPoolExecutor(1) as new:
        assert new.submit(torch.get_num_threads).result() == torch.get_num_threads() == 2
    torch.set_num_threads(1)
    alone = um.estimate(capture, estimator)
    assert distance(shared.channels, alone.channels) < 2e-3 and shared.notes == alone.notes


def test_a_users_estimator_stays_on_the_callers_thread():
    class Mine(um.Estimator):
        def solve(self, capture, pilots):
            assert threading.current_thread() is threading.main_thread() and not torch.is_inference_mode_enabled()
            return um.build_estimator("mm").solve(capture, pilots)

    assert um.estimate(small(12), Mine()).active.any()


def test_an_error_comes_back_and_cancels_the_rest():
    done = []

    def work(item):
        done.append(1 / item)
        time.sleep(0.01)

    with pytest.raises(ZeroDivisionError):
        threads.shared_out(work, range(1000), 2)
    assert len(done) < 500


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="it signals the main thread")
@pytest.mark.parametrize("layers", [1, 5, 11])
@pytest.mark.parametrize("frames", [1, 12])
def test_no_interrupt_is_lost(frames, layers):
    estimator, capture, count = um.build_estimator("unfolded_plus"), small(frames), iter(range(10**6))
    whole = um.estimate(capture, estimator)

    def interrupt(*_):
        if next(count) == layers:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)

    estimator.network.layer.register_forward_hook(interrupt)
    before = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            um.estimate(capture, estimator.requires_grad_(False)), um.estimate(capture, estimator)
    finally:
        signal.signal(signal.SIGUSR1, before)
    assert torch.equal(um.estimate(capture, estimator).channels, whole.channels)


def test_one_estimator_serves_several_threads_and_warnings_still_work(monkeypatch):
    estimator, captures = um.build_estimator("unfolded_plus"), [small(seed=seed, antennas=8) for seed in range(6)]
    alone = [um.estimate(capture, estimator) for capture in captures]
    with warnings.catch_warnings(record=True, action="always") as caught:
        monkeypatch.setattr(warnings, "catch_warnings", None)
        with ThreadPoolExecutor(4) as pool:
            results = list(pool.map(lambda capture: um.estimate(capture, estimator), captures))
        monkeypatch.undo()
    assert all(distance(ours.channels, theirs.channels) < 1e-4 for ours, theirs in zip(results, alone, strict=True))
    assert sorted(str(each.message) for each in caught) == sorted(note for each in alone for note in each.notes)
    assert len(caught) >= 6


def test_building_an_estimator_never_touches_the_global_generator(monkeypatch):
    state, states, build = torch.get_rng_state(), [], torch.nn.Linear.__init__

    def watched(*arguments, **named):
        build(*arguments, **named)
        states.append(torch.get_rng_state())

    monkeypatch.setattr(torch.nn.Linear, "__init__", watched)
    um.build_estimator("unfolded_plus")
    assert states and all(torch.equal(state, each) for each in states)


def test_many_false_alarms_can_be_refitted_once_a_thread_count_has_been_set():
    code = (
        "import torch, unfolded_mm as um; torch.set_num_threads(2);"
        "capture = um.simulate(um.Scenario(pilot_length=60, frequency_offset_cycles=1), 16, 0);"
        "print(um.score(um.estimate(capture, fused=False), capture).misses)"
    )
    assert run("-c", code).stdout.strip() == "0"


def test_no_thread_count_is_set_as_that_breaks_the_callers_batched_inverse(monkeypatch):
    estimator, seen = spied("unfolded")
    threads._pool.cache_clear()
    with monkeypatch.context() as patch:
        patch.setattr(torch, "set_num_threads", None)
        um.estimate(small(12), estimator)
    assert seen - {threading.main_thread()}
