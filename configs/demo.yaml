# Converts the example's model on a processor, in minutes. scripts/demo.sh draws the clips and runs this job.
name: demo
output: ../runs/demo
ranks: 2
precision: fastest
model:
  base: ../examples/shapes/model
data:
  path: ../runs/shapes-clips
  # 4,096 tokens in 64 key blocks. 75% keeps 16, about as many as 97% keeps of Wan's 512.
  size: 512x512
  frames: 13
  holdout: 0.03
attention:
  quantization: int8
calibrate:
  sparsity: 0.75
  steps: 40
  holdout_inputs: 4
finetune:
  steps: 260
  batch: 2
  learning_rate: 1e-3
  alpha_learning_rate: 1e-2
  schedule: linear
  caption_dropout: 0.1
  # Where this model decides the motion.
  sigma: {mean: 3.2, width: 1.3}
  sample_every: 150
evaluate:
  timesteps: 1
  prompts:
    - Red discs drift left.
    - Green squares drift up.
    - Blue discs drift down.
    - Yellow squares drift right.
    - Red squares drift down.
    - Green discs drift right.
    - Blue squares drift left.
    - Yellow discs drift up.
