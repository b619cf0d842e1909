# Wan2.2 TI2V 5B on 121 frames of 1280x704, which is 27,280 tokens a sample. It learns with and without pictures.
# The first run downloads the model. Give your clips with --set data.path=FOLDER.
# The training is the paper's for Wan2.1 1.3B; read the README's limits first.
name: wan22-ti2v-5b
output: ../runs/wan22-ti2v-5b
ranks: 8
precision: fastest
parallel:
  shard: optimizer
  recompute: true
model:
  base: Wan-AI/Wan2.2-TI2V-5B
data:
  path: ../clips
  holdout: 0.01
calibrate:
  sparsity: 0.97
finetune:
  steps: 500
  batch: 64
