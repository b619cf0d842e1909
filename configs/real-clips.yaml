# The whole pipeline on real footage, from a new model. That is far too small to generate anything useful.
# `scripts/demo.sh --real-clips` makes the clips and runs this job.
name: real-clips
output: ../runs/real-clips
seed: 0
ranks: 2
precision: fastest
model:
  new: {dim: 128, heads: 2, layers: 2, ffn_dim: 512}
  vae: pixels
  text_encoder: google/flan-t5-small
data:
  path: ../runs/demo-clips
  # 3,840 tokens in 60 key blocks, of which the three levels keep 3, 2 and 1.
  size: 640x384
  frames: 13
  fps: 16
  holdout: 0.2
attention:
  quantization: int8
pretrain:
  steps: 100
  batch: 2
  learning_rate: 2e-3
calibrate:
  sparsity: [0.95, 0.96, 0.97]
  steps: 60
finetune:
  sparsity: 0.97
  steps: 60
  batch: 4
  learning_rate: 3e-4
  checkpoint_every: 20
evaluate:
  steps: 12
