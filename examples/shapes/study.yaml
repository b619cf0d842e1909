# The conversion that docs/results.md grades.
name: study
output: ../../runs/study-job
threads: 1
model: {base: model}
data: {path: ../../runs/study-clips, size: 512x512, frames: 13, holdout: 0.03}
attention: {quantization: int8}
calibrate: {sparsity: 0.875, steps: 60, holdout_inputs: 4}
finetune:
  steps: 1100
  batch: 2
  learning_rate: 1e-3
  alpha_learning_rate: 1e-2
  schedule: linear
  caption_dropout: 0.1
  sigma: {mean: 3.2, width: 1.3}
  checkpoint_every: 200
evaluate:
  timesteps: 3
  prompts:
    - Red discs drift left.
    - Green squares drift up.
    - Blue discs drift down.
    - Yellow squares drift right.
    - Red squares drift down.
    - Green discs drift right.
    - Blue squares drift left.
    - Yellow discs drift up.

variants:
  untuned: {finetune.steps: 1, finetune.learning_rate: 0, finetune.alpha_learning_rate: 0}
