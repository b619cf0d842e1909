# From Wan2.1 1.3B and a list of prompts to a model that takes four passes, at 97% and with 8-bit linear layers.
# The first run downloads the model. Give your prompts with --set data.prompts=FILE.
# Stages 1 and 2 need a clip of each prompt, which the base samples first. Read the README's limits.
name: wan-1.3b-4-steps
output: ../runs/wan-1.3b-4-steps
ranks: 8
precision: fastest
parallel:
  shard: optimizer
  recompute: true
model:
  base: Wan-AI/Wan2.1-T2V-1.3B
data:
  prompts: ../prompts.txt
  size: 832x480
  frames: 81
  holdout: 0.01
linear:
  quantization: int8 # Leave this out if the model will be served on an H100, where it is slower.
calibrate:
  sparsity: 0.97
finetune:
  objective: distill
few_step:
  sampling_steps: 4
