# Wan2.1 14B at 480p on one card of 24 GB: LoRA, distilled from the dense base, whose weights stay on the host.
# The first run downloads the model. Give your clips with --set data.path=FOLDER.
# `sla2 check` estimates the memory of the GPU and of its host; read the README's limits first.
name: wan-14b-24gb
output: ../runs/wan-14b-24gb
device: cuda
precision: fastest
parallel:
  memory_gib: 22.3 # 24 GB
  recompute: true
  offload: [weights, activations]
model:
  base: Wan-AI/Wan2.1-T2V-14B
data:
  path: ../clips
  size: 832x480
  frames: 81
  fps: 16
calibrate:
  sparsity: 0.97
finetune:
  objective: distill
  lora: {rank: 32}
  base_bits: 8 # Halves the base on the host. Leave it out if there is room.
  steps: 500
  batch: 4
  learning_rate: 1e-4 # Usual for LoRA, and not tuned on this model.
