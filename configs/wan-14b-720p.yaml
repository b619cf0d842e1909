# The SLA2 paper's job for Wan2.1 14B: 3,000 clips of five seconds at 720p, which is 75,600 tokens a sample.
# The first run downloads the model. Give your clips with --set data.path=FOLDER.
# `sla2 check` estimates the memory that a rank needs; read the README's limits first.
name: wan-14b-720p
output: ../runs/wan-14b-720p
ranks: 24
min_ranks: 8
precision: fastest
parallel:
  shard: full
  shard_ranks: 8 # Within a machine, so that only the gradient crosses the network, once a step.
  sequence: 8 # The GPUs of one machine share a sample, five heads each.
  recompute: true
model:
  base: Wan-AI/Wan2.1-T2V-14B
data:
  path: ../clips
  size: 1280x720
  frames: 81
  fps: 16
  holdout: 0.01
calibrate:
  sparsity: [0.95, 0.96, 0.97]
finetune:
  sparsity: 0.97
  steps: 500
  batch: 15
  learning_rate: 1e-5 # Not from the paper; TurboDiffusion trains SLA at this rate.
