"""Forecast a panel whose items are split between processes. To start two on this machine:

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/sharded_forecast.py
"""

import argparse

import torch
import torch.distributed as dist

import torchtfm as tfm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--items", type=int, default=300, help="that each process holds")
n_days, n_stores, n_items, horizon = 1000, 10, parser.parse_args().items, 14

dist.init_process_group("gloo")
index = dist.get_rank()

# A real job would read its own items here. No process sees the others'.
torch.manual_seed(index)
week = 1 + 0.5 * (torch.arange(n_days + horizon) % 7 < 2)
sales = torch.poisson(week[:, None, None] * 20 * torch.rand(n_stores, n_items))
past, future = sales[:n_days], sales[n_days:]

x = tfm.Sharded(past, mode=1)
model = tfm.fit_dynamics(x)
ahead = tfm.predict(x, model, horizon)  # Of this process's own items.

error = (ahead.mean - future).square().mean().sqrt()
naive = (past[-horizon:] - future).square().mean().sqrt()
print(
    f"process {index}: {n_items} of {model.dims[1]} items, seasons {model.seasons}, "
    f"error {error / naive:.2f} of the seasonal naive one\n",
    end="",
)
dist.destroy_process_group()
