"""Run the papers' studies: `python -m benchmarks.studies [NAME...] [--out DIR]`."""

import argparse
import importlib
import pkgutil
from pathlib import Path

from benchmarks import studies


def main():
    known = [module.name for module in pkgutil.iter_modules(studies.__path__) if not module.name.startswith("_")]
    parser = argparse.ArgumentParser(prog="python -m benchmarks.studies", description="Run the papers' studies.")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(known)}; the default is all")
    parser.add_argument("--out", type=Path, default=Path("out/studies"), help="each study gets a folder in this one")
    arguments = parser.parse_args()
    for name in set(arguments.names) - set(known):
        parser.error(f"there is no study {name!r}. Choose from: {', '.join(known)}")
    for name in arguments.names or known:
        folder = arguments.out / name
        folder.mkdir(parents=True, exist_ok=True)
        importlib.import_module(f"{studies.__name__}.{name}").run(folder)


if __name__ == "__main__":
    main()
