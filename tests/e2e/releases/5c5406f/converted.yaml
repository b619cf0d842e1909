threads: 1
model: {base: base, text_encoder: google/flan-t5-small}
data: {path: clips, cache: cache, size: 144x128, frames: 5}
attention: {quantization: none}
finetune: {steps: 4, batch: 1, learning_rate: 1e-2, checkpoint_every: 2, lora: {rank: 2}}
evaluate: {timesteps: 1, held_out_prompts: 0}
