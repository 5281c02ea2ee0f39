"""`python -m torchtfm` prints what runs the hot loop on this machine."""

import torchtfm

if __name__ == "__main__":
    for name, value in {"torchtfm": torchtfm.__version__, **torchtfm.backend_info()}.items():
        print(f"{name:10} {value or 'none used yet'}")
