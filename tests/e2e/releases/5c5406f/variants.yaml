threads: 1
model: {new: {dim: 8, heads: 1, layers: 1, ffn_dim: 8}, vae: pixels, text_encoder: google/flan-t5-small}
data: {path: clips, cache: cache, size: 144x128, frames: 5}
attention: {quantization: none}
pretrain: {steps: 1, batch: 1}
calibrate: {sparsity: 0.5, steps: 2, holdout_inputs: 1}
finetune: {steps: 4, batch: 1, learning_rate: 1e-2, checkpoint_every: 2, ema: 0.9, lora: {rank: 2}}
evaluate: {timesteps: 1, steps: 1}
variants: {narrow: {precision: bfloat16}}
