"""Times one call on a saved panel, in a process of its own and with whichever torchtfm it finds.

python benchmarks/one_call.py fit_dynamics|impute PANEL.npy RESULT.npy HORIZON
"""

import sys
import time

import numpy as np

import torchtfm as tfm


def main(call: str, panel: str, result: str, horizon: str) -> None:
    x, began = np.load(panel), time.perf_counter()
    answer = getattr(tfm, call)(x)
    seconds = time.perf_counter() - began
    np.save(result, answer if call == "impute" else tfm.forecast(x, answer, int(horizon)))
    with open("/proc/self/status") as status:
        (peak,) = (line.split()[1] for line in status if line.startswith("VmHWM"))
    print(seconds, int(peak) / 1024)


if __name__ == "__main__":
    main(*sys.argv[1:])
