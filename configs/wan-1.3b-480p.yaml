# The SLA2 paper's job for Wan2.1 1.3B: 3,000 clips of five seconds at 480p, which is 32,760 tokens a sample.
# The first run downloads the model. Give your clips with --set data.path=FOLDER.
# `sla2 check` estimates the memory that a rank needs; read the README's limits first.
name: wan-1.3b-480p
output: ../runs/wan-1.3b-480p
ranks: 8
precision: fastest
parallel:
  shard: optimizer
  recompute: true
model:
  base: Wan-AI/Wan2.1-T2V-1.3B
data:
  path: ../clips
  size: 832x480
  frames: 81
  fps: 16
  holdout: 0.01
calibrate:
  sparsity: [0.95, 0.96, 0.97]
finetune:
  sparsity: 0.97
  steps: 500
  batch: 64
  learning_rate: 1e-5 # Not from the paper; TurboDiffusion trains SLA at this rate.
