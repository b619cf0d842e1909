ranks: 2
threads: 1
model: {new: {dim: 8, heads: 1, layers: 1, ffn_dim: 8}, vae: pixels, text_encoder: google/flan-t5-small}
data: {path: clips, size: 144x128, frames: 5}
attention: {quantization: none}
parallel: {shard: full}
calibrate: {sparsity: 0.5, steps: 2, holdout_inputs: 1}
finetune: {steps: 4, batch: 2, learning_rate: 1e-2, checkpoint_every: 2, ema: 0.5}
evaluate: {timesteps: 1, held_out_prompts: 0}
variants: {plain: {finetune: {ema: 0, steps: 1, lora: {rank: 1}}}}
