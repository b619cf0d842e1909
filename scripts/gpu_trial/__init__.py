"""What scripts/gpu_trial.sh runs. It imports nothing but the standard library and torch."""
