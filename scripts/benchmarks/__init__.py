"""Speed and memory as ratios to baselines measured in the same run. Each `bench_*.py` is one group."""
