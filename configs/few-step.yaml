# Makes the example's model sparse, and then distills it to four unguided steps, in about an hour of one core.
# scripts/demo.sh --few-step draws the clips and runs this job.
name: few-step
output: ../runs/few-step
ranks: 2
model: {base: ../examples/shapes/model}
data: {path: ../runs/shapes-clips, size: 512x512, frames: 13, holdout: 0.03}
attention: {quantization: int8, order: axial}
calibrate: {sparsity: 0.75, steps: 40, holdout_inputs: 4}
finetune:
  steps: 200
  batch: 2
  learning_rate: 6e-4
  alpha_learning_rate: 1e-2
  schedule: linear
  sigma: {mean: 3.2, width: 1.3}
few_step:
  sampling_steps: 4
  # So short a training has to go to one number of steps, and to few output layers.
  fewest_steps: 4
  most_steps: 4
  intervals: 16
  # Halves the teacher's passes, which are most of a step.
  midpoint: student
  # Three of the four steps then end above 0.9, where this model decides the motion.
  shift: 36
  steps: 830
  batch: 2
  learning_rate: 6e-4
  alpha_learning_rate: 3e-3
  warmup_steps: 10
  schedule: linear
  ema: 0.98
evaluate:
  prompts:
    - Red discs drift left.
    - Green squares drift up.
    - Blue discs drift down.
    - Yellow squares drift right.
    - Red squares drift down.
    - Green discs drift right.
    - Blue squares drift left.
    - Yellow discs drift up.
