"""Seconds for one more product of an operator that exists already, beside the peers.

The methods take turns, so that a change in the machine's load meets them all. Each counts with its
fastest turn.
"""

from functools import partial

import measure
import peers
import real_models
import report
import torch

from torch_dynest import Hessian

OURS, NARROW, CHUNKS, TURNS = "torch_dynest", "torch_dynest, bfloat16", (1, 4, 16), 4


def seconds_a_product(problem):
    model, _, (inputs, _) = problem
    count, chunks = (1, (1,)) if real_models.is_large(model) else (16, CHUNKS)
    makers, failing = peers.product_methods(*problem, chunks), peers.failing(*problem)
    methods = {name: make() for name, make in makers.items() if not name.startswith(failing)}
    ours = Hessian(*problem)
    methods[OURS] = ours.__matmul__
    if not inputs.is_cpu or torch.cpu._is_avx512_bf16_supported():  # else it is emulated
        methods[NARROW] = Hessian(*problem, precision="bfloat16").__matmul__
    columns = torch.randn(count, ours.shape[0], device=inputs.device).T
    turns = [
        {name: measure.worked(partial(run, columns))[1] for name, run in methods.items()}
        for _ in range(TURNS)
    ]
    model.zero_grad()
    return {name: min(turn[name] for turn in turns) / count for name in methods}


def main(argv=None):
    options, rows = report.parse_options(__doc__, argv, real_models.MODELS), []
    for name, make in real_models.chosen(options).items():
        workload = make()
        with peers.accommodated():
            times = seconds_a_product((workload.model.eval(), workload.criterion, workload.data))
        theirs = min(seconds for method, seconds in times.items() if OURS not in method)
        rows.append({"model": name, "times faster than any peer": theirs / times[OURS]})
        rows[-1]["bfloat16 over float32"] = times[OURS] / times[NARROW] if NARROW in times else None
        report.update(options.out, "products", {name: rows[-1] | {"seconds": times}})
    report.print_table(rows)


if __name__ == "__main__":
    main()
