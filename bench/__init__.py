"""The benchmarks' drivers, and the release build's training."""
