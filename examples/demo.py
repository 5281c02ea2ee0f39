"""Fit a simulated series, and compare the result with the truth."""

import time

import torch

import torchtfm as tfm

torch.manual_seed(0)
truth = tfm.simulate_setting("IIa", 200, (40, 40))

start = time.perf_counter()
model = tfm.fit(truth.x)
seconds = time.perf_counter() - start

errors = map(tfm.subspace_distance, model.loadings, truth.loadings)
backend = tfm.backend_info()
print(f"data      {tuple(truth.x.shape)}, with one strong and one weak factor in each mode")
print(f"ranks     {model.rank}; the truth is {truth.rank}")
print(f"error     {', '.join(f'{error:.3f}' for error in errors)} (subspace distance, 0 to 1)")
print(f"back end  {backend['backend']} ({backend['cpu']})")
print(f"time      {1000 * seconds:.0f} ms")
