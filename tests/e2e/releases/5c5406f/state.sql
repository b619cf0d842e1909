PRAGMA user_version = 2;
BEGIN TRANSACTION;
CREATE TABLE jobs (
    sequence   INTEGER PRIMARY KEY,
    id         TEXT NOT NULL UNIQUE,
    request_id TEXT NOT NULL UNIQUE,
    spec       TEXT NOT NULL,              -- sla2.v1.Job
    status     TEXT NOT NULL,              -- sla2.v1.JobStatus
    ended      INTEGER UNIQUE,             -- counts the jobs in the order of their ends; null while it lives
    lines      INTEGER NOT NULL DEFAULT 0  -- ever logged
  ) STRICT;
INSERT INTO "jobs" VALUES(1,'na09derfdd9b','yf4dw490kd6k','{"name":"variants","output":"FOLDER/queued","seed":"0","ranks":1,"model":{"new":{"dim":8,"heads":1,"layers":1,"ffn_dim":8},"vae":"pixels","text_encoder":"google/flan-t5-small"},"data":{"path":"FOLDER/clips","size":["144x128"],"frames":[5],"fps":16,"holdout":0.05,"cache":"FOLDER/cache","windows":1},"attention":{"method":"METHOD_SLA2","quantization":"QUANTIZATION_NONE","order":"ORDER_RASTER","tail":"TAIL_LINEAR","sparsity_per_layer":false},"pretrain":{"steps":1,"batch":1,"learning_rate":0.001,"warmup_steps":0,"weight_decay":0.01,"max_grad_norm":1,"checkpoint_every":50,"schedule":"SCHEDULE_CONSTANT","timesteps":"TIMESTEPS_UNIFORM","shift":5,"caption_dropout":0,"ema":0,"holdout_every":0},"calibrate":{"sparsity":[0.5],"steps":2,"router":"ROUTER_STRAIGHT_THROUGH","learning_rate":0.003,"alpha_learning_rate":0.08,"queries_per_block":16,"query_blocks":64,"holdout":0.33,"holdout_inputs":1,"checkpoint_every":50},"finetune":{"sparsity":0.5,"steps":4,"batch":1,"learning_rate":0.01,"warmup_steps":0,"weight_decay":0.01,"max_grad_norm":1,"checkpoint_every":2,"alpha_learning_rate":0.001,"schedule":"SCHEDULE_CONSTANT","timesteps":"TIMESTEPS_UNIFORM","shift":5,"caption_dropout":0,"ema":0.9,"holdout_every":0,"lora":{"rank":2,"alpha":2},"quantization_aware":true},"evaluate":{"timesteps":1,"held_out_prompts":1,"steps":1,"guidance":5},"threads":1,"parallel":{"shard":"SHARD_NONE","sequence":1,"recompute":false,"memory_gib":80},"priority":0,"precision":"PRECISION_AUTO","variants":[{"name":"narrow","output":"FOLDER/queued/variants/narrow","seed":"0","ranks":1,"model":{"new":{"dim":8,"heads":1,"layers":1,"ffn_dim":8},"vae":"pixels","text_encoder":"google/flan-t5-small"},"data":{"path":"FOLDER/clips","size":["144x128"],"frames":[5],"fps":16,"holdout":0.05,"cache":"FOLDER/cache","windows":1},"attention":{"method":"METHOD_SLA2","quantization":"QUANTIZATION_NONE","order":"ORDER_RASTER","tail":"TAIL_LINEAR","sparsity_per_layer":false},"pretrain":{"steps":1,"batch":1,"learning_rate":0.001,"warmup_steps":0,"weight_decay":0.01,"max_grad_norm":1,"checkpoint_every":50,"schedule":"SCHEDULE_CONSTANT","timesteps":"TIMESTEPS_UNIFORM","shift":5,"caption_dropout":0,"ema":0,"holdout_every":0},"calibrate":{"sparsity":[0.5],"steps":2,"router":"ROUTER_STRAIGHT_THROUGH","learning_rate":0.003,"alpha_learning_rate":0.08,"queries_per_block":16,"query_blocks":64,"holdout":0.33,"holdout_inputs":1,"checkpoint_every":50},"finetune":{"sparsity":0.5,"steps":4,"batch":1,"learning_rate":0.01,"warmup_steps":0,"weight_decay":0.01,"max_grad_norm":1,"checkpoint_every":2,"alpha_learning_rate":0.001,"schedule":"SCHEDULE_CONSTANT","timesteps":"TIMESTEPS_UNIFORM","shift":5,"caption_dropout":0,"ema":0.9,"holdout_every":0,"lora":{"rank":2,"alpha":2},"quantization_aware":true},"evaluate":{"timesteps":1,"held_out_prompts":1,"steps":1,"guidance":5},"threads":1,"parallel":{"shard":"SHARD_NONE","sequence":1,"recompute":false,"memory_gib":80},"priority":0,"precision":"PRECISION_BFLOAT16"}]}','{"id":"na09derfdd9b","name":"variants","state":"JOB_STATE_QUEUED","output":"FOLDER/queued","submitted_at":"2026-12-25T05:27:27.885394524Z","tasks":[{"name":"prepare","state":"TASK_STATE_WAITING","plan":{"name":"prepare","stage":"STAGE_PREPARE","ranks":1,"min_ranks":1},"ready_at":"2026-12-25T05:27:27.885394524Z","waiting_since":"2026-12-25T05:27:27.885394524Z"},{"name":"pretrain","state":"TASK_STATE_WAITING","waiting":"comes after prepare","plan":{"name":"pretrain","stage":"STAGE_PRETRAIN","ranks":1,"after":["prepare"],"steps":1,"rank_multiple":1}},{"name":"calibrate-0.5","state":"TASK_STATE_WAITING","waiting":"comes after pretrain","plan":{"name":"calibrate-0.5","stage":"STAGE_CALIBRATE","sparsity":0.5,"ranks":1,"after":["pretrain"],"steps":2}},{"name":"finetune","state":"TASK_STATE_WAITING","waiting":"comes after calibrate-0.5","plan":{"name":"finetune","stage":"STAGE_FINETUNE","ranks":1,"after":["calibrate-0.5"],"steps":4,"rank_multiple":1}},{"name":"finetune@narrow","state":"TASK_STATE_WAITING","waiting":"comes after calibrate-0.5","plan":{"name":"finetune@narrow","stage":"STAGE_FINETUNE","ranks":1,"after":["calibrate-0.5"],"steps":4,"rank_multiple":1,"variant":"narrow"}},{"name":"evaluate","state":"TASK_STATE_WAITING","waiting":"comes after finetune","plan":{"name":"evaluate","stage":"STAGE_EVALUATE","ranks":1,"after":["finetune"]}},{"name":"evaluate@narrow","state":"TASK_STATE_WAITING","waiting":"comes after finetune@narrow","plan":{"name":"evaluate@narrow","stage":"STAGE_EVALUATE","ranks":1,"after":["finetune@narrow"],"variant":"narrow"}},{"name":"export","state":"TASK_STATE_WAITING","waiting":"comes after evaluate","plan":{"name":"export","stage":"STAGE_EXPORT","ranks":1,"after":["evaluate"]}},{"name":"export@narrow","state":"TASK_STATE_WAITING","waiting":"comes after evaluate@narrow","plan":{"name":"export@narrow","stage":"STAGE_EXPORT","ranks":1,"after":["evaluate@narrow"],"variant":"narrow"}}]}',NULL,0);
CREATE TABLE log (
    job      TEXT NOT NULL,
    position INTEGER NOT NULL,             -- counts the job's lines from 1
    task     TEXT NOT NULL,
    attempt  INTEGER NOT NULL,
    rank     INTEGER,                      -- null in the coordinator's own lines
    number   INTEGER NOT NULL,
    time     INTEGER NOT NULL,             -- nanoseconds since 1970
    warning  INTEGER NOT NULL,
    text     TEXT NOT NULL,
    UNIQUE (job, position),
    UNIQUE (job, task, attempt, rank, number)
  ) STRICT;
CREATE TABLE worker_records (
    name   TEXT PRIMARY KEY,
    record TEXT NOT NULL                   -- sla2.v1.WorkerRecord
  ) STRICT;
CREATE TABLE workers (
    id     TEXT PRIMARY KEY,
    worker TEXT NOT NULL                   -- sla2.v1.Worker
  ) STRICT;
CREATE INDEX log_by_kind ON log (job, warning, position);
COMMIT;
