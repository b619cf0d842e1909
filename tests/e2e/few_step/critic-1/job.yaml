threads: 1
model: {base: ./base, text_encoder: google/flan-t5-small}
data: {prompts: prompts.txt, size: 64x48, frames: 5}
attention: {quantization: none}
few_step:
  objective: dmd2
  sparsity: 0.5
  sampling_steps: 2
  intervals: 2
  steps: 4
  batch: 2
  learning_rate: 1e-2
  checkpoint_every: 2
  lora: {rank: 2}
  critic: {updates: 2}
evaluate: {skip: true}
