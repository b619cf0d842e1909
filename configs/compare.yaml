# The paper's baselines and ablations, and the options beyond it, on a new model that learns too little to judge them.
#   .venv/bin/python scripts/demo_clips.py runs/demo-clips
#   build/bin/sla2 run configs/compare.yaml
name: sla2-97
output: ../runs/compare
seed: 0
ranks: 2
precision: fastest
model:
  new: {dim: 128, heads: 2, layers: 3, ffn_dim: 256}
  vae: pixels
  text_encoder: google/flan-t5-small
data:
  path: ../runs/demo-clips
  # 2,560 tokens in 40 key blocks, of which the four levels keep 6, 4, 2 and 1.
  size: 512x320
  frames: 13
  holdout: 0.2
pretrain: {steps: 100, batch: 2, learning_rate: 2e-3}
calibrate: {sparsity: 0.97, steps: 100, holdout_inputs: 4}
finetune: {steps: 30, batch: 2, learning_rate: 3e-4}
evaluate: {steps: 8, guidance: 1}

variants:
  full: {attention.method: full}
  sla: {attention.method: sla}
  vsa: {attention.method: vsa}
  vmoba: {attention.method: vmoba}

  no-qat: {finetune.quantization_aware: false}
  top-k: {calibrate.router: top_k}
  soft-mask: {calibrate.router: soft}
  sla2-95: {calibrate.sparsity: 0.95}
  sla2-90: {calibrate.sparsity: 0.9}
  sla2-85: {calibrate.sparsity: 0.85}

  tiles-centroid: {attention.order: tiles, attention.tail: centroid}
  per-layer-95: {attention.sparsity_per_layer: true, calibrate.sparsity: [0.9, 0.95, 0.97], finetune.sparsity: 0.95}
