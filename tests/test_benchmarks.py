"""The quick form of the monitor's benchmarks. Only counts and errors are judged, never times."""

import importlib
import json

import pytest
import torch


@pytest.fixture
def results(tmp_path):
    def run(name, *more):
        importlib.import_module(name).main(["--quick", "--out", str(tmp_path), *more])
        return json.loads((tmp_path / f"{name}.json").read_text())

    return run


def test_all_methods_in_the_race_find_the_same_numbers(results):
    pytest.importorskip("backpack")
    (found,) = results("speed", "--repeats", "2").values()
    ours, *others = found["trace"]
    plain = next(row for row in others if row["method"] == "PyHessian")
    assert len(others) >= 3 and ours["spread"] < plain["spread"] < 0.5 * abs(ours["mean"])
    assert abs(ours["mean"] - plain["mean"]) < 2.5 * plain["spread"]
    errors = {row["method"]: row["error %"] for row in found["sharpness"]}
    assert errors["torch_dynest"] <= 1 and errors["hessian-eigenthings"] <= 1


def test_a_product_is_timed_for_each_tool_that_runs(results):
    pytest.importorskip("backpack")
    (found,) = results("products").values()
    assert found["seconds"].keys() >= {"PyHessian", "hessian-eigenthings", "torch_dynest"}


def test_the_trace_agrees_with_backpacks_exact_one(results):
    pytest.importorskip("backpack")
    assert results("exact")["rows"][0]["RMS %"] < 5


def test_each_peer_finds_the_trace_where_its_method_has_little_noise():
    """The Hessian is 2 / 300 times the identity. Hutch++ and XTrace add a little noise to that."""
    pytest.importorskip("backpack")
    peers = importlib.import_module("peers")
    data = torch.eye(300), torch.randn(300, 1)
    for name, trace in peers.trace_methods(chunk=4).items():
        with peers.accommodated():
            found = trace(torch.nn.Linear(300, 1, bias=False), torch.nn.MSELoss(), data, k=12)
        assert found == pytest.approx(2, rel=0.02), name


def test_the_reference_of_the_costs_agrees_with_the_tracks(results):
    (row,) = results("costs")["tracks"]
    assert row["worst %"] < 1 and row["largest RMS %"] < 15


def test_a_short_run_gets_every_curve_and_ends_with_a_reading(results):
    (row,) = results("cadence").values()
    assert row["trace"] >= 2 and row["first reading: products"] > 256  # a full one
    assert min(row[key] for key in ("sharpness", "step/critical_lr", "moment/2", "density")) >= 1


def test_rough_readings_are_near_the_reference(results):
    (scores,) = results("rough").values()
    assert len(scores) == 7 and all(row["coverage %"] >= 50 for row in scores.values())
    assert scores["sharpness"]["median error %"] < 10
