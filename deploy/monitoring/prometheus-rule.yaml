# Written by generate.py from alerts.yaml.
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: sla2
spec:
  groups:
    - name: sla2-jobs
      rules:
        # The service restarts a gang that does nothing at all. This is for one that works and yet finishes nothing.
        - alert: Sla2JobStalled
          expr: |
            time() - max by (job_id, task) (sla2_rank_progress_timestamp_seconds)
              > on (job_id, task) group_right ()
            clamp_min(5 * sla2_task_step_duration_seconds or 0 * sla2_task_ranks, 30 * 60)
          for: 5m
          labels:
            severity: critical
          annotations:
            summary: "{{ $labels.job_name }}: {{ $labels.task }} has finished nothing for {{ $value | humanizeDuration }}"
            description: >-
              Read `sla2 logs {{ $labels.job_id }}`, and see whether the shared storage answers.
              `sla2 pause` and then `sla2 resume` start the task again from its last checkpoint.

        - alert: Sla2CheckpointStale
          expr: |
            time() - (
              sla2_task_checkpoint_timestamp_seconds > sla2_task_attempt_start_timestamp_seconds
                or sla2_task_attempt_start_timestamp_seconds
            ) > 2 * 60 * 60
              and sla2_task_step
          for: 5m
          labels:
            severity: warning
          annotations:
            summary: "{{ $labels.job_name }}: a fault now would cost {{ $labels.task }} {{ $value | humanizeDuration }}"
            description: >-
              Look in `sla2 logs {{ $labels.job_id }}` for saves that fail or take long, and at the free space of the
              storage. If steps are just slow, cancel the job and submit it with a lower checkpoint_every; it resumes.

        # Medians, since the loss of one step depends mostly on the noise levels that it drew.
        - alert: Sla2LossDiverging
          expr: |
            (
              quantile_over_time(0.5, sla2_task_loss[30m]) > 1.5 * quantile_over_time(0.5, sla2_task_loss[6h] offset 30m)
                or avg_over_time(sla2_task_step_skipped[30m]) > 0.25
            ) and sla2_task_step
          for: 10m
          labels:
            severity: warning
          annotations:
            summary: "{{ $labels.job_name }}: the loss of {{ $labels.task }} is rising, or is often not finite"
            description: >-
              `sla2 logs {{ $labels.job_id }}` names the samples of skipped steps; remove them if they are always the
              same. If the gradient norm rises too, cancel the job, and start one with a lower learning_rate.

        # The lower quartile, since a slow machine may hold half of the ranks. An average outlasts its rank, so those that
        # have moved or ended are left out.
        - alert: Sla2RankSlow
          expr: |
            (avg_over_time(sla2_rank_step_compute_seconds[10m]) and sla2_rank_step_compute_seconds)
              / on (job_id, task) group_left ()
            quantile by (job_id, task) (
              0.25, avg_over_time(sla2_rank_step_compute_seconds[10m]) > 0 and sla2_rank_step_compute_seconds
            )
              > 1.25
          for: 15m
          labels:
            severity: warning
          annotations:
            summary: >-
              Rank {{ $labels.rank }} on {{ $labels.worker }} takes {{ printf "%.1f" $value }} times as long as its peers
            description: >-
              All of job {{ $labels.job_id }} waits for it. If the batch does not divide by the ranks, it may just have a
              sample more. Otherwise look for throttling with nvidia-smi, and move the job off with `sla2 drain`.

        # It counts the times at which a counter rose, since one fault restarts all the tasks of a machine.
        - alert: Sla2RestartLoop
          expr: |
            sum by (job_id, job_name) (
              changes(sla2_job_restarts_total{cause=~"failed|crashed|hung|lost|interrupted"}[1h])
                - resets(sla2_job_restarts_total[1h])
            ) >= 3
          labels:
            severity: critical
          annotations:
            summary: "{{ $labels.job_name }} has been restarted after three faults or more within an hour"
            description: >-
              `sla2 show {{ $labels.job_id }}` has the last lines of the rank that failed first. If it is always on one
              worker, `sla2 drain` that. If it dies of signal 9, give the workers more memory, or shard the job.

        - alert: Sla2JobFailed
          expr: sla2_job_state{state="failed"}
          labels:
            severity: warning
          annotations:
            summary: "{{ $labels.job_name }} has failed"
            description: >-
              `sla2 show {{ $labels.job_id }}` has the cause. Submitted again, the job resumes from its last checkpoint.

    - name: sla2-cluster
      rules:
        - alert: Sla2WorkerLost
          expr: sla2_worker_lost == 1
          labels:
            severity: warning
          annotations:
            summary: "{{ $labels.worker }} died or fell silent"
            description: >-
              Its tasks resume by themselves where there are slots. See whether its machine is up and whether it ran out
              of memory, and whether `sla2 workers` has a replacement.

        - alert: Sla2WorkerDisconnected
          expr: sla2_worker_connected == 0 and on () up{job="sla2-coordinator"} == 1
          for: 5m
          labels:
            severity: warning
          annotations:
            summary: "The coordinator is up, but {{ $labels.worker }} gets no answer from it"
            description: >-
              The worker's log gives the cause. Check its --coordinator, that both have credentials from the same
              `sla2 credentials`, and the network between them.

        - alert: Sla2QueueStuck
          expr: sla2_job_wait_seconds > 30 * 60 and on () sla2_slots{state="busy"} == 0
          for: 5m
          labels:
            severity: warning
          annotations:
            summary: "{{ $labels.job_name }} has waited for {{ $value | humanizeDuration }}, though nothing runs"
            description: >-
              `sla2 show {{ $labels.job_id }}` says what it waits for. Add workers, `sla2 undrain` some, or give the job a
              lower min_ranks.

        - alert: Sla2CoordinatorDown
          expr: absent(up{job="sla2-coordinator"} == 1)
          for: 5m
          labels:
            severity: critical
          annotations:
            summary: The coordinator cannot be scraped
            description: >-
              Ranks go on, but nothing starts or is retried, and most other alerts are blind. Read its log, and check
              the free space of its state folder. Started with the same state, it takes the running jobs back.
              If its Kubernetes node is dead, delete the node, so that the pod can move.
