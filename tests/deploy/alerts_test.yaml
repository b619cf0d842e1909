# For `promtool test rules`. Time starts at 0.
# Each case lists all the alerts that fire, so it also shows that the others stay silent.
rule_files: [../../deploy/monitoring/alerts.yaml]
tests:
  - name: a stalled job, beside one that moves and one whose steps take long
    interval: 1m
    input_series:
      - &coordinator {series: 'up{job="sla2-coordinator"}', values: 1x300}
      - {series: 'sla2_rank_progress_timestamp_seconds{job_id="a", task="prepare", rank="0"}', values: 0x60}
      - {series: 'sla2_task_ranks{job_id="a", job_name="stuck", task="prepare"}', values: 1x60}
      - {series: 'sla2_rank_progress_timestamp_seconds{job_id="b", task="prepare", rank="0"}', values: 0+60x60}
      - {series: 'sla2_rank_progress_timestamp_seconds{job_id="b", task="prepare", rank="1"}', values: 0x60}
      - {series: 'sla2_task_ranks{job_id="b", job_name="moving", task="prepare"}', values: 2x60}
      - {series: 'sla2_rank_progress_timestamp_seconds{job_id="c", task="finetune", rank="0"}', values: 0x90}
      - {series: 'sla2_task_ranks{job_id="c", job_name="large", task="finetune"}', values: 1x90}
      - {series: 'sla2_task_step_duration_seconds{job_id="c", job_name="large", task="finetune"}', values: 900x90}
    promql_expr_test:
      - {expr: &firing 'count by (alertname, job_id) (ALERTS{alertstate="firing"})', eval_time: 35m}
      - {expr: *firing, eval_time: 40m, exp_samples: [{labels: '{alertname="Sla2JobStalled", job_id="a"}', value: 1}]}
      - {expr: *firing, eval_time: 85m, exp_samples: [{labels: '{alertname="Sla2JobStalled", job_id="c"}', value: 1}]}
    alert_rule_test:
      - alertname: Sla2JobStalled
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job_id: a, job_name: stuck, task: prepare, severity: critical}
            exp_annotations:
              summary: "stuck: prepare has finished nothing for 40m 0s"
              description: >-
                Read `sla2 logs a`, and see whether the shared storage answers.
                `sla2 pause` and then `sla2 resume` start the task again from its last checkpoint.

  - name: an old checkpoint and none at all, beside a fresh one, a resumed task and one that takes no steps
    interval: 1m
    input_series:
      - *coordinator
      - {series: 'sla2_task_attempt_start_timestamp_seconds{job_id="old"}', values: 0x150}
      - {series: 'sla2_task_checkpoint_timestamp_seconds{job_id="old"}', values: _x10 600x140}
      - {series: 'sla2_task_step{job_id="old"}', values: 1+1x150}
      - {series: 'sla2_task_attempt_start_timestamp_seconds{job_id="none"}', values: 0x150}
      - {series: 'sla2_task_step{job_id="none"}', values: 1+1x150}
      - {series: 'sla2_task_attempt_start_timestamp_seconds{job_id="fresh"}', values: 0x150}
      - {series: 'sla2_task_checkpoint_timestamp_seconds{job_id="fresh"}', values: 0+60x150}
      - {series: 'sla2_task_step{job_id="fresh"}', values: 1+1x150}
      - {series: 'sla2_task_attempt_start_timestamp_seconds{job_id="resumed"}', values: _x100 6000x50}
      - {series: 'sla2_task_checkpoint_timestamp_seconds{job_id="resumed"}', values: _x100 0x50}
      - {series: 'sla2_task_step{job_id="resumed"}', values: _x100 1+1x50}
      - {series: 'sla2_task_attempt_start_timestamp_seconds{job_id="preparing"}', values: 0x150}
    promql_expr_test:
      - {expr: *firing, eval_time: 2h}
      - expr: *firing
        eval_time: 2h20m
        exp_samples:
          - {labels: '{alertname="Sla2CheckpointStale", job_id="old"}', value: 1}
          - {labels: '{alertname="Sla2CheckpointStale", job_id="none"}', value: 1}

  - name: a rising loss and skipped steps, beside a spike, a falling loss and a job that was cancelled
    interval: 1m
    input_series:
      - *coordinator
      - {series: 'sla2_task_loss{job_id="rising"}', values: 0.1x60 0.1+0.01x60}
      - {series: 'sla2_task_step{job_id="rising"}', values: 1+1x120}
      - {series: 'sla2_task_step_skipped{job_id="skipping"}', values: 0x60 1x60}
      - {series: 'sla2_task_step{job_id="skipping"}', values: 1+1x120}
      - {series: 'sla2_task_loss{job_id="spike"}', values: 0.1x75 50x3 0.1x40}
      - {series: 'sla2_task_step_skipped{job_id="spike"}', values: 0x75 1x1 0x40}
      - {series: 'sla2_task_step{job_id="spike"}', values: 1+1x120}
      - {series: 'sla2_task_loss{job_id="falling"}', values: 1-0.005x120}
      - {series: 'sla2_task_step{job_id="falling"}', values: 1+1x120}
      - {series: 'sla2_task_loss{job_id="cancelled"}', values: 0.1x60 1x35 stale}
      - {series: 'sla2_task_step{job_id="cancelled"}', values: 1+1x96 stale}
    promql_expr_test:
      - {expr: *firing, eval_time: 1h}
      - expr: *firing
        eval_time: 100m
        exp_samples:
          - {labels: '{alertname="Sla2LossDiverging", job_id="rising"}', value: 1}
          - {labels: '{alertname="Sla2LossDiverging", job_id="skipping"}', value: 1}

  - name: slow ranks, beside one that was slow for a moment, a job that is slow throughout and an idle rank
    interval: 1m
    input_series:
      - *coordinator
      - {series: 'sla2_rank_step_compute_seconds{job_id="a", task="finetune", rank="0"}', values: 10x40}
      - {series: 'sla2_rank_step_compute_seconds{job_id="a", task="finetune", rank="1"}', values: 10x40}
      - {series: 'sla2_rank_step_compute_seconds{job_id="a", task="finetune", rank="2"}', values: 10x40}
      - {series: 'sla2_rank_step_compute_seconds{job_id="a", task="finetune", rank="3"}', values: 10x10 90 10x30}
      - {series: 'sla2_rank_step_compute_seconds{job_id="a", task="finetune", rank="4"}', values: 14x40}
      - {series: 'sla2_rank_step_compute_seconds{job_id="b", task="finetune", rank="0"}', values: 99x40}
      - {series: 'sla2_rank_step_compute_seconds{job_id="b", task="finetune", rank="1"}', values: 0x40}
      - {series: 'sla2_rank_step_compute_seconds{job_id="c", task="finetune", rank="0"}', values: 10x40}
      - {series: 'sla2_rank_step_compute_seconds{job_id="c", task="finetune", rank="1"}', values: 15x40}
    promql_expr_test:
      - {expr: *firing, eval_time: 10m}
      - expr: count by (alertname, job_id, rank) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="Sla2RankSlow", job_id="a", rank="4"}', value: 1}
          - {labels: '{alertname="Sla2RankSlow", job_id="c", rank="1"}', value: 1}

  - name: a gang that moves to faster workers, and one that moves to slower ones, raise nothing even for a moment
    interval: 1m
    input_series:
      - *coordinator
      - {series: 'sla2_rank_step_compute_seconds{job_id="a", rank="0", worker="old"}', values: 20x20 stale}
      - {series: 'sla2_rank_step_compute_seconds{job_id="a", rank="1", worker="old"}', values: 20x20 stale}
      - {series: 'sla2_rank_step_compute_seconds{job_id="a", rank="0", worker="new"}', values: _x21 10x30}
      - {series: 'sla2_rank_step_compute_seconds{job_id="a", rank="1", worker="new"}', values: _x21 10x30}
      - {series: 'sla2_rank_step_compute_seconds{job_id="b", rank="0", worker="old"}', values: 10x20 stale}
      - {series: 'sla2_rank_step_compute_seconds{job_id="b", rank="1", worker="old"}', values: 10x20 stale}
      - {series: 'sla2_rank_step_compute_seconds{job_id="b", rank="0", worker="new"}', values: _x21 20x30}
      - {series: 'sla2_rank_step_compute_seconds{job_id="b", rank="1", worker="new"}', values: _x21 20x30}
      - {series: 'sla2_rank_progress_timestamp_seconds{job_id="a", worker="old"}', values: 0+60x20 stale}
      - {series: 'sla2_rank_progress_timestamp_seconds{job_id="a", worker="new"}', values: _x21 1260+60x30}
      - {series: 'sla2_task_ranks{job_id="a"}', values: 2x50}
      - {series: 'sla2_job_restarts_total{job_id="a", cause="drained"}', values: 0x20 1x30}
      - {series: 'sla2_worker_lost{worker="old"}', values: 0x20 stale}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS[1h])', eval_time: 50m}

  - name: three faults of different kinds, beside two faults, one that hit three tasks, and many preemptions
    interval: 1m
    input_series:
      - *coordinator
      - {series: 'sla2_job_restarts_total{job_id="loop", cause="crashed"}', values: 0x9 1x9 2x100}
      - {series: 'sla2_job_restarts_total{job_id="loop", cause="hung"}', values: 0x29 1x90}
      - {series: 'sla2_job_restarts_total{job_id="twice", cause="lost"}', values: 0x9 1x9 2x5 0x90}
      - {series: 'sla2_job_restarts_total{job_id="once", cause="lost"}', values: 0x9 3x110}
      - {series: 'sla2_job_restarts_total{job_id="yielding", cause="preempted"}', values: 0+1x120}
    promql_expr_test:
      - {expr: *firing, eval_time: 25m}
      - expr: *firing
        eval_time: 31m
        exp_samples: [{labels: '{alertname="Sla2RestartLoop", job_id="loop"}', value: 1}]
      - {expr: *firing, eval_time: 2h}

  - name: a lost worker and a failed job, beside ones that are well
    interval: 1m
    input_series:
      - *coordinator
      - {series: 'sla2_worker_lost{worker="dead"}', values: 0x9 1x14 stale}
      - {series: 'sla2_worker_lost{worker="well"}', values: 0x90}
      - {series: 'sla2_job_state{job_id="a", job_name="doomed", state="running"}', values: 1x39 stale}
      - {series: 'sla2_job_state{job_id="a", job_name="doomed", state="failed"}', values: _x40 1x14 stale}
      - {series: 'sla2_job_state{job_id="b", job_name="fine", state="succeeded"}', values: 1x90}
    promql_expr_test:
      - {expr: *firing, eval_time: 9m}
      - expr: &workers 'count by (alertname, worker) (ALERTS{alertstate="firing"})'
        eval_time: 11m
        exp_samples: [{labels: '{alertname="Sla2WorkerLost", worker="dead"}', value: 1}]
      - {expr: *firing, eval_time: 41m, exp_samples: [{labels: '{alertname="Sla2JobFailed", job_id="a"}', value: 1}]}
      - {expr: *firing, eval_time: 56m}

  - name: a worker gets no answer, first from a coordinator that is down, then from one that is up
    interval: 1m
    input_series:
      - {series: 'up{job="sla2-coordinator"}', values: 0x9 1x9 stale}
      - {series: 'sla2_worker_connected{worker="w"}', values: 0x30}
    promql_expr_test:
      - {expr: *firing, eval_time: 4m}
      - {expr: *firing, eval_time: 9m, exp_samples: [{labels: '{alertname="Sla2CoordinatorDown"}', value: 1}]}
      - expr: *workers
        eval_time: 19m
        exp_samples: [{labels: '{alertname="Sla2WorkerDisconnected", worker="w"}', value: 1}]
      - {expr: *firing, eval_time: 29m, exp_samples: [{labels: '{alertname="Sla2CoordinatorDown"}', value: 1}]}

  - name: a long wait, first in a busy cluster and then in an idle one
    interval: 1m
    input_series:
      - *coordinator
      - {series: 'sla2_job_wait_seconds{job_id="a"}', values: 0+60x70}
      - {series: 'sla2_slots{state="busy"}', values: 8x59 0x10}
      - {series: 'sla2_slots{state="free"}', values: 0x59 8x10}
    promql_expr_test:
      - {expr: *firing, eval_time: 55m}
      - {expr: *firing, eval_time: 70m, exp_samples: [{labels: '{alertname="Sla2QueueStuck", job_id="a"}', value: 1}]}
