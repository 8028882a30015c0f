"""How often the roughest readings' intervals hold the truth, on real models.

The first reading is that of `every="auto"`. In each later one a track gets the fewest products that
the time budget ever gives it. Several seeds read the same run.
"""

import warnings
from dataclasses import replace

import numpy as np
import real_models
import reference
import report
from tqdm import tqdm

from torch_dynest import HessianMonitor, Moments, Sharpness, Trace
from torch_dynest.reading.schedule import Plan, Schedule

SUMS = ("trace", "moment/2", "moment/3", "moment/4")
SLACK = 1e-3  # the reference's own relative error in an eigenvalue


class Roughest(Schedule):
    def __init__(self, tracks):
        super().__init__(1, {track.name: track for track in tracks})
        self.plan = replace(self.plan, untimed=True)

    def advance(self, call, timing):
        self.plan = Plan({name: track.cost.rough for name, track in self.tracks.items()})


def rough_monitor(workload, seed):
    problem = workload.model, workload.criterion, workload.data
    tracks = [Trace(), Moments(), Sharpness()]
    options = {"optimizer": workload.optimizer, "on_error": "raise", "progress": False}
    monitor = HessianMonitor(*problem, tracks=tracks, seed=seed, **options)
    monitor._schedule = Roughest(tracks)  # no argument takes the clock out of the budget
    return monitor


def truth_of(workload):
    """For each key, the reference and half of its own 95% interval."""
    operator = reference.plain_operator(workload)
    scaled = reference.preconditioned(operator, workload.optimizer)
    values, sums, errors, _ = reference.moments(operator, probes=40, dominant=6)
    ends = {
        "sharpness": values.max() if values.max() > 0 else reference.end_of(operator, "LA"),
        "eigenvalue/min": values.min() if values.min() < 0 else reference.end_of(operator, "SA"),
        "sharpness/preconditioned": reference.end_of(scaled, "LA"),
    }
    truths = dict(zip(SUMS, np.column_stack([sums, 2 * errors]), strict=True))
    return truths | {key: (value, SLACK * abs(value)) for key, value in ends.items()}


def run(name, workload, readings, gap, seeds):
    """For each key, its (value, low, high, truth, slack) in all readings."""
    monitors, found = [rough_monitor(workload, seed) for seed in range(seeds)], {}
    for step in tqdm(workload.train((readings - 1) * gap + 1), desc=name, mininterval=60):
        if step % gap == 0:
            truths = truth_of(workload)
            for reading in (monitor.step() for monitor in monitors):
                for key in filter(reading.__contains__, truths):
                    row = reading[key].value, reading[key].low, reading[key].high, *truths[key]
                    found.setdefault(key, []).append(row)
    return found


def score(rows):
    value, low, high, truth, slack = np.transpose(rows)
    reach = np.hypot(np.where(truth < value, value - low, high - value), slack)
    return {
        "intervals": len(rows),
        "coverage %": 100 * np.mean(np.abs(truth - value) <= reach),
        "median error %": 100 * np.median(np.abs(value / truth - 1)),
        "median width %": 100 * np.median((high - low) / np.abs(truth)),
    }


def main(argv=None):
    options = report.parse_options(
        __doc__, argv, real_models.MODELS, readings=15, gap=200, seeds=10
    )
    warnings.filterwarnings("ignore", "torch_dynest: .*mode=")
    if not options.quick:  # on the others, the truth takes hours
        options.models = options.models or ["llama", "small-resnet"]
    sizes = (3, 10, 2) if options.quick else (options.readings, options.gap, options.seeds)
    for name, make in real_models.chosen(options).items():
        scores = {key: score(rows) for key, rows in run(name, make(), *sizes).items()}
        report.print_table([{"model": name, "key": key} | row for key, row in scores.items()])
        report.update(options.out, "rough", {name: scores})


if __name__ == "__main__":
    main()
