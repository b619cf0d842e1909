threads: 1
model:
  new: {dim: 8, heads: 1, layers: 1}
  kind: wan22_i2v
  vae: pixels
  text_encoder: google/flan-t5-small
  sampling: {steps: 4, low_noise_guidance: 2}
data: {path: clips, size: 64x48, frames: 5}
attention: {quantization: none}
finetune: {sparsity: 0.5, steps: 2, batch: 1, learning_rate: 1e-2, checkpoint_every: 1, lora: {rank: 2}}
evaluate: {skip: true}
