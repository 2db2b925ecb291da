"""Run every benchmark, or those named."""

import sys
from importlib import import_module

for name in sys.argv[1:] or ["kernel", "daemon", "untuned"]:
    import_module(f"benchmarks.{name}").run()
