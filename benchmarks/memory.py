"""Peak memory of training with a monitor attached, over that of training alone.

Both count all that the process holds beyond its imports: weights, gradients, AdamW's state and
activations. On the CPU that is resident memory, as Linux reports it. The monitor reads after two
steps in a row, so that it holds a previous Hessian whenever it wants one. The cap on products only
shortens the run.
"""

import ctypes
import gc
import warnings

import measure
import real_models
import report

from torch_dynest import HessianMonitor, Trace

MMAP_THRESHOLD = -3  # mallopt's code for it
SETUPS = {
    "training": None,
    "Trace()": lambda workload: {"tracks": [Trace()], "max_products": 7},
    "all tracks": lambda workload: {"max_products": 26, "optimizer": workload.optimizer},
}


def start_afresh(device):
    """A small model would fit, unseen, into the free heap that an earlier one left."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    measure.reset_peak(device)


def peak(workload, setup, device):
    start_afresh(device)
    problem = workload.model, workload.criterion, workload.data
    options = {"every": 1, "on_error": "raise", "progress": False}
    monitor = setup and HessianMonitor(*problem, **options, **setup(workload))
    for _ in workload.train(2):
        if monitor:
            monitor.step()
    return measure.peak_megabytes(device)


def main(argv=None):
    options = report.parse_options(__doc__, argv, real_models.MODELS)
    warnings.filterwarnings("ignore", "torch_dynest")
    # Or glibc keeps freed tensors, and resident memory shows its habits and not ours.
    ctypes.CDLL(None).mallopt(MMAP_THRESHOLD, 2**17)
    device, rows = options.device, []
    peak(real_models.llama(8, 1).to(device), SETUPS["all tracks"], device)  # the imports
    for name, make in real_models.chosen(options).items():
        make()  # its imports too
        start_afresh(device)
        start, workload = measure.peak_megabytes(device), make()
        peaks = {label: peak(workload, setup, device) - start for label, setup in SETUPS.items()}
        alone = peaks.pop("training")
        rows.append({"model": name, "training MB": alone})
        rows[-1] |= {label: held / alone for label, held in peaks.items()}
        report.update(options.out, "memory", {name: rows[-1]})
        del workload
    report.print_table(rows)


if __name__ == "__main__":
    main()
