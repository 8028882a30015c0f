"""Seconds for the trace and the sharpness at equal error, beside the peers.

Each model trains, the monitor reads, and the model trains for `gap` more steps. All methods then
measure those weights. Our sharpness goes on from its earlier reading, and all our work is timed.

Trace: a method's error is the spread of its repeats, since all are unbiased. Its time for a
standard error of 2.5% is scaled from that as 1 / error², and ours never downward. We may take as
many products as Hutch++ does on a large model. A spread is uncertain too, so the lead has a range.
Sharpness: each method is given the fewest products, from a list, with which it comes within 1% of a
longer Lanczos run. On a large model the other peers start from the count that plain Lanczos needed,
and go on until they are slower than the fastest peer.
"""

import gc
import warnings
from functools import partial

import measure
import numpy as np
import peers
import real_models
import report
from products import CHUNKS, seconds_a_product
from scipy import stats

from torch_dynest import HessianMonitor, Sharpness, Trace

OURS, TRACE_ERROR, SHARPNESS_ERROR = "torch_dynest", 0.025, 0.01
BUDGETS = (3, 4, 5, 6, 7, 8, 10, 12, 16, 24)
BASIS_BYTES = 8 * 2**30  # what a peer's basis and its copies may take


class Race:
    def __init__(self, workload, gap, repeats):
        self.problem = workload.model, workload.criterion, workload.data
        self.size = sum(p.numel() for p in workload.model.parameters() if p.requires_grad)
        self.is_large = real_models.is_large(workload.model)
        self.repeats = repeats
        list(workload.train(3))
        self.monitors = {track.name: self._monitor(track) for track in (Trace(), Sharpness())}
        with self._monitor(Trace()) as unused:
            self.earlier = {"trace": unused.state_dict()}  # this far on, reuse saves nothing
        for monitor in self.monitors.values():
            monitor.step()  # it also makes the checks that a run makes once
        self.earlier["sharpness"] = self.monitors["sharpness"].state_dict()
        list(workload.train(gap))
        workload.optimizer.zero_grad()
        workload.optimizer.state.clear()
        workload.model.eval()
        self.failing = peers.failing(*self.problem)

    def _monitor(self, track):
        options = {"every": 1, "max_products": 8, "on_error": "raise", "progress": False}
        return HessianMonitor(*self.problem, tracks=[track], **options)

    def running(self, methods):
        return {name: run for name, run in methods.items() if not name.startswith(self.failing)}

    def ours(self, name, products, seed):
        """A value, its seconds and its products."""
        monitor = self.monitors[name]
        monitor.load_state_dict(self.earlier[name] | {"seed": seed})
        monitor._reader.max_products = products  # a new monitor would make its checks again
        reading, seconds = measure.worked(monitor.step)
        return reading[name].value, seconds, reading.products

    def theirs(self, method, products):
        """A peer's value and its seconds."""
        return measure.worked(partial(method, *self.problem, k=products))

    def best_chunk(self):
        """How many probes curvlinops should take at once."""
        if self.is_large or self.failing:
            return 1
        times = seconds_a_product(self.problem)
        return min(CHUNKS, key=lambda chunk: times[f"curvlinops, {chunk} at once"])

    def trace(self):
        products = 4 if self.is_large else 16  # of plain probes
        found = [self.ours("trace", max(products, 12), seed) for seed in range(2 * self.repeats)]
        values, seconds, spent = np.transpose(found)
        rows = [_trace_row(OURS, values, np.median(seconds), spent.mean())]
        plain = []
        for name, method in self.running(peers.trace_methods(self.best_chunk())).items():
            if name.endswith(("++", "XTrace")):
                k = 12 if self.is_large else 36  # XTrace halves it, and Hutch++ takes thirds
                if 4 * k * self.size * 4 <= BASIS_BYTES:
                    found = [self.theirs(method, k) for _ in range(self.repeats)]
                    values, seconds = np.transpose(found)
                    rows.append(_trace_row(name, values, np.median(seconds), k))
            else:
                plain.append((name, *self.theirs(method, products)))
            gc.collect()
        # Plain probes have one variance whoever draws them, so single ones show it best.
        samples = np.array(
            peers.plain_samples(*self.problem, k=max(4 * products, 4 * self.repeats))
        )
        spread = samples.std(ddof=1) / products**0.5
        rows += [
            _trace_row(name, samples, seconds, products, spread=spread)
            for name, _, seconds in plain
        ]
        return _scaled(rows)

    def sharpness(self):
        """Each method's median trial, since a random start can be lucky."""
        best, *_ = self.ours("sharpness", 12 if self.is_large else 32, seed=0)
        methods = self.running(peers.sharpness_methods())
        count = min(3 if self.is_large else 9, 2 * self.repeats - 1)
        trials = [self._sharpness_trial(best, methods, seed) for seed in range(1, count + 1)]
        return [
            sorted(rows, key=lambda row: row["seconds"] or np.inf)[count // 2]
            for rows in zip(*trials, strict=True)
        ]

    def _sharpness_trial(self, best, methods, seed):
        def search(name, run, budgets, patience=np.inf):
            for k in budgets:
                value, seconds, *spent = run(k)
                gc.collect()
                error = abs(value / best - 1)
                if error <= SHARPNESS_ERROR or seconds > patience:
                    break
            reached = seconds if error <= SHARPNESS_ERROR else None
            products = spent[0] if spent else k
            return {
                "method": name,
                "products": products,
                "seconds": reached,
                "error %": 100 * error,
            }

        rows, budgets = [search(OURS, lambda k: self.ours("sharpness", k, seed), BUDGETS)], BUDGETS
        for name, method in methods.items():
            fastest = min((row["seconds"] or np.inf for row in rows[1:]), default=np.inf)
            timed = partial(self.theirs, method)
            rows.append(search(name, timed, budgets, fastest if self.is_large else np.inf))
            if self.is_large:
                budgets = BUDGETS[BUDGETS.index(rows[1]["products"]) :]
        return rows


def _trace_row(method, values, seconds, products, spread=None):
    spread = np.std(values, ddof=1) if spread is None else spread
    row = {"method": method, "products": products, "seconds": seconds}
    return row | {"repeats": len(values), "mean": np.mean(values), "spread": spread}


def _scaled(rows):
    """The trace's size is taken from the method that knows it best."""
    size = abs(min(rows, key=lambda row: row["spread"])["mean"])
    for row in rows:
        factor = (row["spread"] / size / TRACE_ERROR) ** 2
        row["error %"] = 100 * row["spread"] / size
        row["seconds at 2.5%"] = row["seconds"] * (
            max(factor, 1) if row["method"] == OURS else factor
        )
    return rows


def summary(name, trace, sharpness):
    """Times faster than the fastest peer."""

    def lead(rows, column):
        ours, *others = [row[column] for row in rows]
        return ours and min(filter(None, others), default=np.inf) / ours

    ours, fastest = trace[0], min(trace[1:], key=lambda row: row["seconds at 2.5%"])
    is_scaled = ours["error %"] > 100 * TRACE_ERROR
    freedoms = ours["repeats"] - 1 if is_scaled else 10**6, fastest["repeats"] - 1
    ratio = lead(trace, "seconds at 2.5%")
    low, high = ratio * np.array(stats.f.interval(0.9, *freedoms))
    return {
        "model": name,
        "trace": ratio,
        "90% range: from": low,
        "to": high,
        "sharpness": lead(sharpness, "seconds"),
    }


def main(argv=None):
    options = report.parse_options(__doc__, argv, real_models.MODELS, gap=100, repeats=12)
    warnings.filterwarnings("ignore", "torch_dynest: (max_products|.*mode=)")
    summaries = []
    for name, make in real_models.chosen(options).items():
        race = Race(make(), 2 if options.quick else options.gap, options.repeats)
        with peers.accommodated():
            trace, sharpness = race.trace(), race.sharpness()
        summaries.append(summary(name, trace, sharpness))
        for table in (trace, sharpness):
            report.print_table(table)
        found = {"trace": trace, "sharpness": sharpness}
        report.update(options.out, "speed", {name: {"summary": summaries[-1], **found}})
    report.print_table(summaries)


if __name__ == "__main__":
    main()
