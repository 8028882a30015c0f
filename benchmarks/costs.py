"""What the moments and the sharpness cost on each workload, and a step on which nothing is due.

The monitor reads at every step. The reference is taken on evenly spaced steps with plain autograd
and ARPACK: the dominant eigenvalues exactly, and the rest of each moment from many probes.
"""

from functools import partial

import measure
import numpy as np
import reference
import report
import workloads
from tqdm import tqdm

from torch_dynest import HessianMonitor, Moments, Sharpness


def track_costs(name, steps, scored, probes, device):
    workload = workloads.WORKLOADS[name]().to(device)
    steps = steps or workload.steps
    make = partial(HessianMonitor, workload.model, workload.criterion, workload.data, every=1)
    monitors = [make(tracks=[track]) for track in (Moments(4), Sharpness())]
    products, misses, errors, noise = [], [], [], []
    for step in tqdm(workload.train(steps), desc=name, total=steps):
        moments, sharpness = (monitor.step() for monitor in monitors)
        products.append([moments.products, sharpness.products])
        if step % (steps // scored) == steps // scored // 2:
            operator = reference.plain_operator(workload)
            values, sums, _, variances = reference.moments(operator, probes, dominant=24)
            truth, variance = sums[1:], variances[1:]
            misses.append(sharpness["sharpness"].value / values.max() - 1)
            # The third moment can cancel to zero, so it is judged as its tolerance is set.
            sizes = np.maximum(np.abs(truth), [0, np.sqrt(truth[0] * truth[2]) / 2, 0])
            errors.append(([moments[f"moment/{k}"].value for k in (2, 3, 4)] - truth) / sizes)
            noise.append(variance / sizes**2)
    mean, squared = np.mean(products, axis=0), np.mean(np.square(errors), axis=0)
    # Fresh probes take two products each, and need only match us on the moment easiest for them.
    fresh = 2 * (np.mean(noise, axis=0) / squared).min()
    return {
        "workload": name,
        "Moments(4): products": mean[0],
        "largest RMS %": 100 * squared.max() ** 0.5,
        "times fewer than fresh": fresh / mean[0],
        "Sharpness: median products": np.median(products, axis=0)[1],
        "worst %": 100 * np.abs(misses).max(),
    }


def idle_share(calls, device):
    """A call on which nothing is due, over the MLP's training step."""
    workload = workloads.mlp().to(device)
    monitor = HessianMonitor(workload.model, workload.criterion, workload.data, every=10**9)
    monitor.step()
    idle, training = (
        measure.median_seconds(lambda work=work: [work() for _ in range(calls)]) / calls
        for work in (monitor.step, workload.train_step)
    )
    return {"idle µs": 1e6 * idle, "training µs": 1e6 * training, "%": 100 * idle / training}


def main(argv=None):
    options = report.parse_options(__doc__, argv)
    if options.quick:
        rows = [track_costs("mlp-relu", 4, 2, 32, options.device)]
    else:
        rows = [track_costs(name, None, 10, 128, options.device) for name in workloads.WORKLOADS]
    idle = idle_share(10 if options.quick else 1000, options.device)
    report.print_table(rows)
    report.print_table([idle])
    report.save(options.out, "costs", {"tracks": rows, "idle": idle})


if __name__ == "__main__":
    main()
