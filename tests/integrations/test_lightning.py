import copy
import csv
import pickle
from functools import partial
from itertools import pairwise
from types import SimpleNamespace

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader, TensorDataset

L = pytest.importorskip("lightning.pytorch")

from torchmetrics.classification import MulticlassAccuracy  # noqa: E402

from tests.integrations.checks import Collected, assert_matches, board, curvature_along, exact  # noqa: E402
from torch_dynest import BatchSharpness, Sharpness, Step, Trace, read_history  # noqa: E402
from torch_dynest.integrations import step_batches  # noqa: E402
from torch_dynest.integrations.lightning import HessianCallback  # noqa: E402

pytestmark = pytest.mark.filterwarnings("error:torch_dynest", "error:Could not log")


class Classifier(L.LightningModule):
    def __init__(self, dropout=0.0, momentum=0.0):
        super().__init__()
        self.momentum = momentum
        torch.manual_seed(0)
        self.net = nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Dropout(dropout), nn.Linear(5, 3))

    def training_step(self, batch, batch_idx):
        return F.cross_entropy(self.net(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.1, momentum=self.momentum)


class Talkative(Classifier):
    """Does all that a training_step may do besides computing a loss."""

    def __init__(self):
        super().__init__(dropout=0.2, momentum=0.5)
        self.accuracy, self.seen = MulticlassAccuracy(3), []

    def training_step(self, batch, batch_idx):
        logits = checkpoint(self.net, batch[0], use_reentrant=False)
        loss = F.cross_entropy(logits, batch[1])
        self.accuracy(logits, batch[1])
        self.seen.append(batch[1].tolist())
        self.log("loss", loss, on_step=True, on_epoch=True)
        self.log_dict({"accuracy": self.accuracy}, on_step=True, on_epoch=True)
        self.logger.experiment.add_scalar("direct", loss.item(), self.global_step)
        return {"loss": loss, "logits": logits}

    def validation_step(self, batch, batch_idx):
        self.log("validation", F.cross_entropy(self.net(batch[0]), batch[1]))


X = torch.randn(24, 4, generator=torch.Generator().manual_seed(1))
Y = torch.arange(24) % 3
FIRST = X[:6], Y[:6]


def loader(**options):
    return DataLoader(TensorDataset(X, Y), batch_size=6, **options)


def trainer(folder, *callbacks, library=L, **options):
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
    usual = {"max_epochs": 1, "enable_checkpointing": False, "log_every_n_steps": 1}
    return library.Trainer(
        default_root_dir=folder, callbacks=list(callbacks), **quiet, **usual | options
    )


def cheap(**options):
    return HessianCallback(**{"tracks": [Trace(rtol=0.3)], "every": 1} | options)


def precise(**options):
    return HessianCallback(**{"tracks": [Trace(), Sharpness(rtol=1e-3)], "every": 1} | options)


def truth(module, batch):
    inputs, targets = batch
    return exact(module.net, lambda run: F.cross_entropy(run(inputs.double()), targets))


def test_without_arguments_it_logs_every_track_into_the_trainers_run(tmp_path):
    callback, module = HessianCallback(), Classifier()
    (fitted := trainer(tmp_path, callback, max_steps=1)).fit(module, loader())
    assert_matches(callback.monitor.latest, truth(module, FIRST))
    (row,) = read_history(fitted.log_dir)
    assert {"trace", "moment/4", "sharpness", "density", "step/ratio"} <= set(row)
    assert board(fitted.log_dir)["hessian/trace"] == [(1, pytest.approx(row["trace"]))]


def test_accumulation_counts_optimizer_steps_and_does_not_scale_the_loss(tmp_path):
    module, sink = Classifier(), Collected()
    trainer(tmp_path, precise(sinks=sink), accumulate_grad_batches=2).fit(module, loader())
    assert [reading.step for reading in sink.readings] == [1, 2]
    assert_matches(sink.readings[-1], truth(module, FIRST))


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed", "bf16-true"])
def test_training_and_the_users_metrics_are_bit_identical(tmp_path, precision):
    def outcome(*callbacks):
        module = Talkative()
        options = {"max_epochs": 2, "accumulate_grad_batches": 2, "precision": precision}
        (fitted := trainer(tmp_path, *callbacks, **options)).fit(
            module, loader(shuffle=True), loader()
        )
        return module, {
            "weights": [p.tolist() for p in module.parameters()],
            "order": module.seen,
            "random": torch.get_rng_state().tolist(),
            "metrics": {k: float(v) for k, v in fitted.callback_metrics.items()},
            "board": {k: v for k, v in board(fitted.log_dir).items() if "hessian" not in k},
        }

    module, watched = outcome(callback := precise(data=FIRST))
    assert watched == outcome()[1]
    assert len(watched["board"]["direct"]) == 8
    assert callback.monitor.latest.step == 4
    assert_matches(callback.monitor.latest, truth(module, FIRST))


def test_it_keeps_the_first_shuffled_batch_as_it_was_before_the_step(tmp_path):
    class InPlace(Classifier):
        first = None

        def training_step(self, batch):
            self.first = self.first or copy.deepcopy(batch)
            return super().training_step((batch[0].mul_(2), batch[1]), 0)

    module, callback = InPlace(), precise()
    trainer(tmp_path, callback).fit(module, loader(shuffle=True))
    assert_matches(callback.monitor.latest, truth(module, (2 * module.first[0], module.first[1])))


@pytest.mark.parametrize(
    ("options", "count"), [({}, 6), ({"data": FIRST}, 6), ({"batches": 4}, 24)]
)
def test_batch_transfer_hooks_apply_exactly_once(tmp_path, options, count):
    class Scaling(Classifier):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            return 3 * batch[0], batch[1]

    module, callback = Scaling(), precise(**options)
    trainer(tmp_path, callback, max_steps=1).fit(module, loader())
    assert_matches(callback.monitor.latest, truth(module, (3 * X[:count], Y[:count])))


def test_a_batch_that_training_step_skips_is_not_kept(tmp_path):
    class Skipping(Classifier):
        def training_step(self, batch, batch_idx):
            return None if batch[0][0, 0] == X[0, 0] else super().training_step(batch, batch_idx)

    module, callback = Skipping(), precise()
    trainer(tmp_path, callback).fit(module, loader())
    assert_matches(callback.monitor.latest, truth(module, (X[6:12], Y[6:12])))


def test_resuming_and_fitting_again_give_the_readings_of_an_unbroken_run(tmp_path):
    def fit(sink, epochs, **options):
        fitted = trainer(tmp_path, cheap(every=3, sinks=sink), max_epochs=epochs)
        fitted.fit(Classifier(), loader(), **options)
        return fitted

    unbroken, again, resumed = Collected(), Collected(), Collected()
    fit(unbroken, 3)
    fitted = fit(again, 1)
    fitted.save_checkpoint(tmp_path / "saved.ckpt")
    fitted.fit_loop.max_epochs = 3
    fitted.fit(fitted.lightning_module, loader())
    fit(resumed, 3, ckpt_path=tmp_path / "saved.ckpt", weights_only=True)
    assert list(unbroken.values) == [1, 4, 7, 10]
    assert again.values == unbroken.values
    assert resumed.values == {step: unbroken.values[step] for step in (7, 10)}


def test_a_resumed_run_measures_the_batch_that_the_first_one_kept(tmp_path):
    saver = L.callbacks.ModelCheckpoint(tmp_path, "saved")
    trainer(tmp_path, precise(), saver, enable_checkpointing=True).fit(Classifier(), loader())
    module, callback, backwards = Classifier(), precise(), loader(sampler=range(23, -1, -1))
    trainer(tmp_path, callback, max_epochs=2).fit(
        module, backwards, ckpt_path=saver.best_model_path
    )
    assert_matches(callback.monitor.latest, truth(module, FIRST))


def test_a_new_trainer_gets_a_new_monitor(tmp_path):
    callback = cheap(every=3)
    trainer(tmp_path, callback).fit(Classifier(), loader())
    trainer(tmp_path, callback, max_steps=1).fit(Classifier(), loader())
    assert callback.monitor.latest.step == 1


def test_manual_optimization_needs_a_loss_and_works_with_one(tmp_path):
    class Manual(Classifier):
        automatic_optimization = False

        def training_step(self, batch, batch_idx):
            self.optimizers().zero_grad()
            self.manual_backward(super().training_step(batch, batch_idx))
            self.optimizers().step()

    with pytest.raises(ValueError, match=r"manual optimization.*loss="):
        trainer(tmp_path, cheap()).fit(Manual(), loader())
    module = Manual()
    callback = precise(loss=lambda module, batch: F.cross_entropy(module.net(batch[0]), batch[1]))
    trainer(tmp_path, callback).fit(module, loader())
    assert callback.monitor.latest.step == 4
    assert_matches(callback.monitor.latest, truth(module, FIRST))


def test_stability_takes_the_optimizer_that_the_module_configures(tmp_path):
    callback = precise(stability=True)
    trainer(tmp_path, callback, max_steps=1).fit(Classifier(momentum=0.5), loader())
    assert callback.monitor.latest["sharpness/threshold"].value == pytest.approx(2 * 1.5 / 0.1)


def test_a_loss_that_cannot_be_measured_warns_and_training_goes_on(tmp_path):
    class OnlyInTraining(Classifier):
        def training_step(self, batch, batch_idx):
            if not self.training:
                raise KeyError("no loss in eval mode")
            return super().training_step(batch, batch_idx)

    advice = partial(pytest.warns, UserWarning, match="fails in eval mode.*mode='train'")
    with advice(), pytest.warns(UserWarning, match="no readings.*no loss in eval mode"):
        (fitted := trainer(tmp_path, cheap())).fit(OnlyInTraining(), loader())
    assert fitted.global_step == 4
    with advice(), pytest.raises(KeyError, match="eval mode"):
        trainer(tmp_path, cheap(on_error="raise")).fit(OnlyInTraining(), loader())
    trainer(tmp_path, callback := cheap(mode="train")).fit(OnlyInTraining(), loader())
    assert callback.monitor.latest.step == 4


def test_a_loss_that_follows_the_step_count_stays_right_and_warns(tmp_path):
    class Annealed(Classifier):
        def training_step(self, batch, batch_idx):
            return self.global_step * super().training_step(batch, batch_idx)

    module, callback = Annealed(), precise(tracks=[Trace(method="hutchinson"), Sharpness()])
    with pytest.warns(UserWarning, match="outside the model"):
        trainer(tmp_path, callback).fit(module, loader())
    assert_matches(callback.monitor.latest, 4 * truth(module, FIRST))


def test_without_a_logger_readings_go_under_the_root_unless_turned_off(tmp_path):
    trainer(tmp_path, cheap(log_dir=None), logger=False).fit(Classifier(), loader())
    assert not list(tmp_path.iterdir())
    trainer(tmp_path, cheap(), logger=False).fit(Classifier(), loader())
    assert [row["step"] for row in read_history(tmp_path / "hessian")] == [1, 2, 3, 4]


def test_a_csv_logger_gets_the_scalars_and_holds_the_record(tmp_path):
    logger = L.loggers.CSVLogger(tmp_path)
    trainer(tmp_path, cheap(), logger=logger).fit(Classifier(), loader())
    with open(f"{logger.log_dir}/metrics.csv") as file:
        rows = [(int(row["step"]), float(row["hessian/trace"])) for row in csv.DictReader(file)]
    assert rows == [(row["step"], row["trace"]) for row in read_history(logger.log_dir)]
    assert len(rows) == 4


def test_an_mlflow_logger_gets_layers_under_names_that_it_can_store(tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    pytest.importorskip("mlflow")
    logger = L.loggers.MLFlowLogger(tracking_uri=(tmp_path / "store").as_uri())
    trainer(tmp_path, callback := cheap(), logger=logger, max_steps=1).fit(Classifier(), loader())
    metrics = logger.experiment.get_run(logger.run_id).data.metrics
    assert metrics["hessian/trace.net.0"] == callback.monitor.latest["trace/net.0"].value


def test_it_works_under_the_pytorch_lightning_name(tmp_path):
    old = pytest.importorskip("pytorch_lightning")

    class Old(old.LightningModule):
        configure_optimizers, momentum = Classifier.configure_optimizers, 0.0

        def training_step(self, batch, batch_idx):
            self.log("calls", 1.0, reduce_fx="sum", on_step=False, on_epoch=True)
            return Classifier.training_step(self, batch, batch_idx)

    module, callback = Old(), precise()
    module.net = Classifier().net
    (fitted := trainer(tmp_path, callback, library=old)).fit(module, loader())
    assert fitted.callback_metrics["calls"] == 4
    assert_matches(callback.monitor.latest, truth(module, FIRST))


def test_it_can_be_pickled_for_spawned_processes(tmp_path):
    callback = pickle.loads(pickle.dumps(cheap(every=2)))
    trainer(tmp_path, callback).fit(Classifier(), loader())
    assert callback.monitor.latest.step == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"evry": 2}, "no option 'evry'"),
        ({"every": 0}, "every=0"),
        ({"tracks": [Trace]}, "as instances"),
        ({"loss": Classifier()}, "takes no model"),
        ({"data": TensorDataset(X, Y)}, "DataLoader"),
        ({"data": FIRST, "batches": 2}, "needs a DataLoader"),
        ({"tracks": [Trace()], "stability": True}, "add Sharpness"),
    ],
)
def test_wrong_arguments_raise_at_construction(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        HessianCallback(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"params": "head.*"}, "matches no parameter"), ({"loss": lambda m, b: 1.0}, "scalar tensor")],
)
def test_arguments_that_do_not_fit_the_model_raise_at_the_first_step(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        trainer(tmp_path, cheap(**options)).fit(Classifier(), loader())


@pytest.mark.parametrize(
    ("kind", "name"), [("FSDPStrategy", "FSDP1"), ("DeepSpeedStrategy", "DeepSpeed")]
)
def test_unsupported_strategies_are_refused_by_name(tmp_path, kind, name):
    unfit = trainer(tmp_path)  # both need a GPU to start, so the strategy is put in afterwards
    unfit._accelerator_connector.strategy = object.__new__(getattr(L.strategies, kind))
    with pytest.raises(ValueError, match=f"does not support {name}"):
        cheap().setup(unfit, Classifier(), "fit")


def test_a_crash_closes_the_monitor_and_its_checkpoint_resumes(tmp_path):
    class Crashing(Classifier):
        def on_train_epoch_start(self):
            if self.current_epoch:
                raise OSError("the disk is gone")

    saver, callback = L.callbacks.OnExceptionCheckpoint(tmp_path, "last"), cheap(every=3)
    with pytest.raises(OSError, match="disk is gone"):
        trainer(tmp_path, callback, saver, max_epochs=2, enable_checkpointing=True).fit(
            Crashing(), loader()
        )
    with pytest.raises(RuntimeError, match="closed"):
        callback.monitor.step()
    trainer(tmp_path, cheap(every=3, sinks=(sink := Collected())), max_epochs=-1, max_steps=8).fit(
        Classifier(), loader(), ckpt_path=saver.ckpt_path
    )
    assert list(sink.values) == [7]


@pytest.mark.parametrize("how", ["ignored labels", "ignored labels and a penalty", "a mask"])
def test_it_moves_on_from_a_first_batch_without_targets(tmp_path, how):
    class Masking(Classifier):
        def training_step(self, batch, batch_idx):
            if how == "a mask":
                losses = F.cross_entropy(self.net(batch[0]), batch[1], reduction="none")
                return (losses * batch[2]).sum() / batch[2].sum().clamp(min=1)
            loss = F.cross_entropy(self.net(batch[0]), batch[1], reduction="sum") / 6
            return loss + self.net[0].bias.sum() if "penalty" in how else loss

    class Closing(Collected):
        def close(self):
            self.readings.append("closed")

    mask = torch.arange(24) >= 6
    data = TensorDataset(X, Y if how == "a mask" else Y.where(mask, -100), mask)
    module, callback = Masking(), precise(sinks=(sink := Closing()))
    trainer(tmp_path, callback).fit(module, DataLoader(data, batch_size=6))
    assert [getattr(reading, "step", reading) for reading in sink.readings] == [2, 3, 4, "closed"]
    assert_matches(callback.monitor.latest, truth(module, (X[6:12], Y[6:12])))


def test_a_run_without_any_targets_says_so(tmp_path):
    data = DataLoader(TensorDataset(X, torch.full_like(Y, -100)), batch_size=12)
    with pytest.warns(UserWarning, match="no readings.*no targets.*data="):
        trainer(tmp_path, callback := cheap()).fit(Classifier(), data)
    assert callback.monitor is None


@pytest.mark.parametrize("options", [{}, {"data": FIRST}])
def test_each_update_is_judged_on_the_batches_that_made_it(tmp_path, options):
    class Scaling(Classifier):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            return 3 * batch[0], batch[1]

        def on_before_optimizer_step(self, optimizer):
            before.append(copy.deepcopy(self.net))

    before, sink, module = [], Collected(), Scaling()
    callback = cheap(tracks=[Step()], sinks=sink, **options)
    trainer(tmp_path, callback, accumulate_grad_batches=2).fit(module, loader())
    assert len(sink.readings) == 2
    for i, (old, new) in enumerate(pairwise([*before, module.net])):
        batch = 3 * X[12 * i : 12 * i + 12], Y[12 * i : 12 * i + 12]
        expected = curvature_along(old, new, truth(SimpleNamespace(net=old), batch))
        assert sink.readings[i]["step/sharpness"].value == pytest.approx(expected, rel=1e-3)


def test_idle_steps_copy_no_batch(tmp_path, monkeypatch):
    copies = []
    monkeypatch.setattr(step_batches, "copied", lambda batch: copies.append(batch) or batch)
    trainer(tmp_path, cheap(tracks=[Step()], every=3), max_epochs=2).fit(Classifier(), loader())
    assert len(copies) == 3  # for steps 1, 4 and 7


def test_of_several_optimizers_it_takes_the_one_that_trains_what_is_measured(tmp_path):
    class Two(Classifier):
        automatic_optimization = False

        def configure_optimizers(self):
            return [torch.optim.SGD(self.net[i].parameters(), lr=0.1 * (i + 1)) for i in (0, 3)]

        def training_step(self, batch, batch_idx):
            self.zero_grad()
            self.manual_backward(loss(self, batch))
            for optimizer in self.optimizers():
                optimizer.step()

    def loss(module, batch):
        return F.cross_entropy(module.net(batch[0]), batch[1])

    callbacks = [
        precise(loss=loss, params=params, prefix=prefix, stability=True)
        for prefix, params in {"first": "net.0.*", "last": "net.3.*", "all": None}.items()
    ]
    trainer(tmp_path, *callbacks, max_steps=2).fit(Two(), loader())
    thresholds = [callback.monitor.latest["sharpness/threshold"].value for callback in callbacks]
    assert thresholds == pytest.approx([2 / 0.1, 2 / 0.4, 2 / 0.1])


def test_two_prefixes_share_a_run_and_each_resumes_its_own_state(tmp_path):
    def fit(epochs, **options):
        other = cheap(every=2, data=(X[6:], Y[6:]), prefix="held/out")
        fitted = trainer(tmp_path, cheap(every=3), other, max_epochs=epochs)
        fitted.fit(Classifier(), loader(), **options)
        curves = board(fitted.log_dir)
        return fitted, (curves["hessian/trace"], curves["held/out/trace"])

    fit(1)[0].save_checkpoint(tmp_path / "saved.ckpt")
    first, second = fit(2)[1]
    assert [step for step, _ in first + second] == [1, 4, 7, 1, 3, 5, 7]
    assert fit(2, ckpt_path=tmp_path / "saved.ckpt")[1] == (first[2:], second[2:])


def test_the_last_reading_reaches_the_loggers_and_the_run_can_go_on(tmp_path, no_allowance):
    callback, logger = cheap(every="auto", overhead=1e-6), L.loggers.CSVLogger(tmp_path)
    (fitted := trainer(tmp_path, callback, logger=logger, max_epochs=10)).fit(
        Classifier(), loader()
    )
    with open(f"{logger.log_dir}/metrics.csv") as file:
        assert [row["step"] for row in csv.DictReader(file)][-1] == "40"
    fitted.save_checkpoint(tmp_path / "saved.ckpt")
    fitted.fit_loop.max_epochs = 20
    fitted.fit(fitted.lightning_module, loader())
    assert callback.monitor.latest.step == 80


def test_a_track_that_draws_batches_gets_the_training_loader(tmp_path):
    callback = cheap(tracks=[BatchSharpness()])
    trainer(tmp_path, callback, max_steps=1).fit(Classifier(), loader())
    assert callback.monitor.latest["batch_sharpness"].value > 0
