"""Fit one series that several processes hold together. To start two on this machine:

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/sharded.py
"""

import torch
import torch.distributed as dist

import torchtfm as tfm

dist.init_process_group("gloo")
index, count = dist.get_rank(), dist.get_world_size()

# A real job would read only its own stretch of time.
truth = tfm.simulate(1000, (20, 20), generator=torch.Generator().manual_seed(0))
x = tfm.Sharded(truth.x.tensor_split(count)[index])

model = tfm.fit(x)
factors = tfm.transform(x, model)
error = max(map(tfm.subspace_distance, model.loadings, truth.loadings))
print(
    f"process {index}: rank {model.rank}, error {error:.3f}, {len(factors)} rows of factors\n",
    end="",
)
dist.destroy_process_group()
