# The short conversions that docs/results.md compares, and the first half of its best one. study.sh runs them all.
name: sla2
output: ../../runs/study-job
threads: 1
model: {base: model}
data: {path: ../../runs/study-clips, size: 512x512, frames: 13, holdout: 0.03}
attention: {quantization: int8}
calibrate: {sparsity: 0.875, steps: 60, holdout_inputs: 4}
finetune:
  steps: 500
  batch: 1
  learning_rate: 1e-3
  alpha_learning_rate: 1e-2
  schedule: linear
  caption_dropout: 0.1
  sigma: {mean: 3.2, width: 1.3}
evaluate: {skip: true}

variants:
  sla: {attention.method: sla}
  vsa: {attention.method: vsa}
  vmoba: {attention.method: vmoba}
  top-k: {calibrate.router: top_k}
  no-qat: {finetune.quantization_aware: false}
  distill: {finetune.objective: distill}
  tiles: {attention.order: tiles, precision: bfloat16}
  tiles-centroid: {attention.order: tiles, attention.tail: centroid, precision: bfloat16}

  axial: {attention.order: axial}
  axial-94: {attention.order: axial, calibrate.sparsity: 0.9375}
  axial-97: {attention.order: axial, calibrate.sparsity: 0.968}
  untuned: {attention.order: axial, finetune: {steps: 1, learning_rate: 0, alpha_learning_rate: 0}}
  long: {attention.order: axial, finetune: {steps: 1200, batch: 2, sigma.mean: 3.5}}

  red-diffusion: {attention.order: axial, data.path: ../../runs/study-red}
  red-distill: {attention.order: axial, data.path: ../../runs/study-red, finetune.objective: distill}
  prompts: {attention.order: axial, data: {path: null, prompts: prompts.txt}, finetune.objective: distill}
