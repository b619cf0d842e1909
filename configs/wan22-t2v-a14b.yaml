# Wan2.2 text-to-video A14B at 720p, which is 75,600 tokens a sample. Each expert takes these steps on these ranks.
# The first run downloads the model. Give your clips with --set data.path=FOLDER.
# The training is the paper's for Wan2.1 14B; read the README's limits first.
name: wan22-t2v-a14b
output: ../runs/wan22-t2v-a14b
ranks: 8
precision: fastest
parallel:
  shard: full
  sequence: 8 # The GPUs of one machine share a sample, five heads each.
  recompute: true
model:
  base: Wan-AI/Wan2.2-T2V-A14B
data:
  path: ../clips
  holdout: 0.01
calibrate:
  sparsity: 0.97
finetune:
  steps: 500
  batch: 15
