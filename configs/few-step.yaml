# Makes the example's model sparse, and then distills it to four unguided steps, in 45 minutes of one core with bfloat16.
# scripts/demo.sh --few-step draws the clips and runs this job.
name: few-step
output: ../runs/few-step
ranks: 2
precision: fastest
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
  objective: dmd2
  # DMD2 goes astray at the rate that parallel decoding starts with. By this step, that has fallen to a quarter.
  pdd_steps: 1700
  critic: {updates: 2, learning_rate: 1.5e-3, sigma: {mean: 2.8, width: 1.6}}
  # So short a training has to go to few output layers.
  intervals: 16
  # Halves the teacher's passes, which are most of a step.
  midpoint: student
  # Three of the four steps then end above 0.9, where this model decides the motion.
  shift: 36
  steps: 2300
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
