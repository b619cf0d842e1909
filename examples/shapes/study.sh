#!/usr/bin/env bash
# Makes and grades the models of docs/results.md, after scripts/build.sh. Run again, it resumes.
set -euo pipefail
cd "$(dirname "$0")/../.."
PATH="$PWD/build/bin:$PWD/.venv/bin:$PATH"
example=examples/shapes
job=runs/study-job

python $example/world.py runs/study-clips --count 192
python $example/world.py runs/study-red --count 96 --colour red
sla2 run $example/study.yaml --slots "$(nproc)"

# Flawed videos show the teacher the states that a sparse model gets into. Their noise is not the grader's.
for model in $job $job/variants/{distill,tiles,tiles-centroid,axial}; do
  clips=runs/study-flawed/$(basename "$model")
  [[ -f $clips/32.txt ]] || sla2 sample --model "$model" --prompts $example/prompts.txt --out "$clips"
  awk -v clips="$clips" '{ print > (clips "/" NR ".txt") }' $example/prompts.txt
done
sla2 run $example/study.yaml --set variants=null --set output=runs/study-best --set data.path=runs/study-flawed \
  --set calibrate=null --set finetune.from=$job/variants/long/checkpoints/step-001200 --set finetune.objective=distill \
  --set finetune.steps=600 --set finetune.learning_rate=4e-4 --set finetune.alpha_learning_rate=3e-3 \
  --set finetune.sigma.mean=2.8

python $example/study.py runs/study base=$example/model best=runs/study-best --rounds 6
models=("sla2=$job")
for variant in "$job"/variants/*; do models+=("$(basename "$variant")=$variant"); done
python $example/study.py runs/study "${models[@]}"
