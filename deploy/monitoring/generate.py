"""Writes the Grafana dashboards, and alerts.yaml as a PrometheusRule. A test fails if the files are out of date."""

import json
import textwrap
from collections.abc import Sequence
from pathlib import Path

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import units
from grafana_foundation_sdk.models.common import (
    BigValueColorMode,
    BigValueGraphMode,
    BigValueTextMode,
    LegendDisplayMode,
    LegendPlacement,
    StackingMode,
)
from grafana_foundation_sdk.models.dashboard import DashboardCursorSync, DataSourceRef, VariableRefresh

HERE = Path(__file__).parent
SOURCE = DataSourceRef("prometheus", "${datasource}")
JOB = '{job_id="$job_id"}'
TASK = "{{task}}"
RANK = "{{task}} {{rank}} on {{worker}}"

Query = tuple[str, str]
"""An expression, and the name of each of its series."""


def target(query: Query, index: int = 0) -> prometheus.Dataquery:
    expression, legend = query
    return (
        prometheus.Dataquery().datasource(SOURCE).ref_id(chr(ord("A") + index)).expr(expression).legend_format(legend)
    )


def figure(title: str, unit: str, expression: str, legend: str = "") -> stat.Panel:
    """The present value. Six fill a line."""
    return (
        stat.Panel()
        .title(title)
        .datasource(SOURCE)
        .with_target(target((expression, legend)).instant())
        .unit(unit)
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        .text_mode(BigValueTextMode.VALUE_AND_NAME if legend else BigValueTextMode.VALUE)
        .color_mode(BigValueColorMode.NONE)
        .graph_mode(BigValueGraphMode.NONE)
        .span(4)
        .height(4)
    )


def plot(title: str, unit: str, description: str, *queries: Query) -> timeseries.Panel:
    """Values over time. Three fill a line."""
    legend = common.VizLegendOptions().show_legend(True)
    return (
        timeseries.Panel()
        .title(title)
        .description(description)
        .datasource(SOURCE)
        .targets([target(query, index).range() for index, query in enumerate(queries)])
        .unit(unit)
        .legend(legend.display_mode(LegendDisplayMode.LIST).placement(LegendPlacement.BOTTOM))
        .span(8)
        .height(8)
    )


def stack(title: str, unit: str, description: str, query: Query) -> timeseries.Panel:
    """The parts of a whole."""
    stacking = common.StackingConfig().mode(StackingMode.NORMAL)
    return plot(title, unit, description, query).stacking(stacking).fill_opacity(40).min(0)


def board(name: str, rows: dict[str, Sequence[stat.Panel | timeseries.Panel]]) -> dashboard.Dashboard:
    result = (
        dashboard.Dashboard(f"sla2 {name}")
        .uid(f"sla2-{name}")
        .tags(["sla2"])
        .time("now-6h", "now")
        .refresh("30s")
        .tooltip(DashboardCursorSync.CROSSHAIR)
        .with_variable(dashboard.DatasourceVariable("datasource").label("Data source").type("prometheus"))
    )
    panels = 0
    for title, row in rows.items():
        result.with_row(dashboard.Row(title).id(panels := panels + 1))
        for panel in row:
            result.with_panel(panel.id(panels := panels + 1))
    return result


def quantile(share: float, histogram: str, window: str) -> Query:
    return f"histogram_quantile({share}, sum by (le) (rate({histogram}_bucket[{window}])))", f"{share:.0%}"


def cluster_dashboard() -> dashboard.Dashboard:
    task = "{{job_name}} {{task}}"
    to_job = dashboard.DashboardLink("Open the job").url(
        "/d/sla2-job?var-job_id=${__field.labels.job_id}&${datasource:queryparam}&${__url_time_range}"
    )
    now = [
        figure("Running jobs", units.Short, 'sum(sla2_jobs{state="running"})'),
        figure("Queued jobs", units.Short, 'sum(sla2_jobs{state="queued"})'),
        figure("Slots in use", units.PercentUnit, 'sum(sla2_slots{state="busy"}) / sum(sla2_slots)'),
        figure("Workers", units.Short, "sum(sla2_workers)"),
        figure("Longest wait", units.Seconds, "max(sla2_queue_longest_wait_seconds)"),
        figure("Time lost to faults", units.Seconds, "sum(increase(sla2_task_lost_seconds_total[$__range]))"),
    ]
    capacity = [
        stack("Slots", units.Short, "Closed slots are on workers that are cordoned, drained or leaving.",
              ("sum by (state) (sla2_slots)", "{{state}}")),
        plot("Queue", units.Short, "Tasks that are ready, and the slots that they ask for.",
             ("sum(sla2_queue_tasks)", "tasks"), ("sum(sla2_queue_slots)", "slots")),
        plot("Waits", units.Seconds, "From ready to started, of the tasks that started in the hour before.",
             quantile(0.5, "sla2_task_wait_seconds", "1h"), quantile(0.9, "sla2_task_wait_seconds", "1h")),
    ]  # fmt: skip
    jobs = [
        stack("Jobs", units.Short, "Those that have not ended.", ("sum by (state) (sla2_jobs)", "{{state}}")),
        plot("Progress", units.PercentUnit, "A click on a line leads to its job.",
             ("sla2_task_progress_ratio", task)).min(0).max(1).data_links([to_job]),
        stack("Arithmetic", units.FlopsPerSecond, "Without recomputation.",
              ("sla2_task_flops_per_second", task)).data_links([to_job]),
    ]  # fmt: skip
    history = [
        stack("Recent jobs", units.Short, "Each job's state, until a quarter of an hour after it gave up its slots.",
              ("sla2_job_state", "{{job_name}}: {{state}}")).data_links([to_job]),
        stack("Slot-hours by use", units.Short, "Of the attempts and waits that ended in the day before.",
              ("sum by (use) (increase(sla2_slot_seconds_total[1d])) / 3600", "{{use}}")),
    ]  # fmt: skip
    faults = [
        plot("Restarts by cause", units.Short, "In the hour before.",
             ("sum by (cause) (increase(sla2_task_restarts_total[1h]))", "{{cause}}")),
        plot("Jobs ended", units.Short, "In the hour before.",
             ("sum by (state) (increase(sla2_jobs_ended_total[1h]))", "{{state}}")),
        plot("Workers", units.Short, "Lost ones are those of the hour before.",
             ("sum by (state) (sla2_workers)", "{{state}}"),
             ("sum(increase(sla2_workers_lost_total[1h]))", "lost"),
             ("sum(1 - sla2_worker_connected)", "disconnected")),
    ]  # fmt: skip
    load = [
        plot("Memory by worker", units.BytesIEC, "Resident, over its ranks.",
             ("sum by (worker) (sla2_rank_memory_bytes)", "{{worker}}")).min(0),
        plot("GPU memory by worker", units.BytesIEC, "Reserved on its fullest GPU.",
             ("max by (worker) (sla2_rank_gpu_memory_bytes)", "{{worker}}")).min(0),
        plot("Scheduling pass", units.Seconds, "In the hour before.",
             quantile(0.99, "sla2_scheduling_duration_seconds", "1h")),
    ]  # fmt: skip
    return board("cluster", {"Now": now, "Capacity": capacity, "Jobs": jobs + history, "Faults": faults, "Load": load})


def job_dashboard() -> dashboard.Dashboard:
    now = [
        figure("State", units.NoUnit, f"sla2_job_state{JOB}", "{{state}}").text_mode(BigValueTextMode.NAME),
        figure("Slot-hours", units.Short, f"last_over_time(sla2_job_slot_seconds{JOB}[$__range]) / 3600", "{{use}}"),
        figure("Progress", units.PercentUnit, f"sla2_task_progress_ratio{JOB}", TASK),
        figure("Time left in the task", units.Seconds, f"sla2_task_remaining_seconds{JOB}", TASK),
        figure("Step", units.NoUnit, f"sla2_task_step{JOB}", TASK),
        figure("Ranks", units.Short, f"sum(sla2_task_ranks{JOB})"),
        figure("Restarts", units.Short, f"sum(last_over_time(sla2_job_restarts_total{JOB}[$__range]))"),
        figure(
            "Time lost to faults", units.Seconds, f"sum(last_over_time(sla2_job_lost_seconds_total{JOB}[$__range]))"
        ),
    ]
    learning = [
        plot("Loss", units.NoUnit, "Of the latest step at each scrape; metrics.jsonl has every step.",
             (f"sla2_task_loss{JOB}", TASK)),
        plot("Held-out loss", units.NoUnit, "Needs holdout_every.", (f"sla2_task_holdout_loss{JOB}", TASK)),
        plot("Gradient norm", units.NoUnit, "Before clipping.", (f"sla2_task_gradient_norm{JOB}", TASK)),
        plot("Learning rate", units.ScientificNotation, "Of the latest step.", (f"sla2_task_learning_rate{JOB}", TASK)),
        plot("Stage 1's error by level", units.PercentUnit, "Against full attention, on held-out inputs.",
             (f"sla2_calibration_error_ratio{JOB}", "{{sparsity}} {{router}}")).min(0),
        plot("Alpha", units.NoUnit, "The mean weight of the sparse branch.", (f"sla2_task_alpha_ratio{JOB}", TASK)),
    ]  # fmt: skip
    speed = [
        stack("Step time by phase", units.Seconds, "On rank 0. A long reduce means a slow network or a slow rank.",
              (f"sla2_task_step_phase_seconds{JOB}", "{{task}} {{phase}}")),
        plot("Tokens per second", units.Short, "Over all ranks.", (f"sla2_task_tokens_per_second{JOB}", TASK)).min(0),
        plot("Arithmetic", units.FlopsPerSecond, "Over all ranks, without recomputation.",
             (f"sla2_task_flops_per_second{JOB}", TASK)).min(0),
    ]  # fmt: skip
    ranks = [
        plot("Step time by rank", units.Seconds, "A rank's own work, beside the whole step.",
             (f"sla2_rank_step_compute_seconds{JOB}", RANK),
             (f"sla2_task_step_duration_seconds{JOB}", "{{task}}, whole step")).min(0),
        plot("Memory by rank", units.BytesIEC, "Resident.", (f"sla2_rank_memory_bytes{JOB}", RANK)).min(0),
        plot("GPU memory by rank", units.BytesIEC, "Reserved.", (f"sla2_rank_gpu_memory_bytes{JOB}", RANK)).min(0),
    ]  # fmt: skip
    safety = [
        plot("Checkpoint age", units.Seconds, "The work that a fault would cost.",
             (f"time() - sla2_task_checkpoint_timestamp_seconds{JOB}", TASK)).min(0),
        plot("Saving", units.Seconds, "Training waits for the stall, and goes on during the write.",
             (f"sla2_task_checkpoint_stall_seconds{JOB}", "{{task}} stall"),
             (f"sla2_task_checkpoint_write_seconds{JOB}", "{{task}} write")).min(0),
        stack("Restarts by cause", units.Short, "Since the job was submitted.",
              (f"sla2_job_restarts_total{JOB}", "{{cause}}")),
    ]  # fmt: skip
    result = board("job", {"Now": now, "Learning": learning, "Speed": speed, "Ranks": ranks, "Faults": safety})

    # The list shows a job's name and id. Only the id, which is letters and digits, goes into queries.
    jobs = 'label_join(last_over_time(sla2_job_info[$__range]), "title", " ", "job_name", "job_id")'
    return result.with_variable(
        dashboard.QueryVariable("job_id")
        .label("Job")
        .datasource(SOURCE)
        .query(f"query_result(max by (title) ({jobs}))")
        .regex(r'/title="(?<text>.* (?<value>\w+))"/')
        .refresh(VariableRefresh.ON_TIME_RANGE_CHANGED)
    )


def prometheus_rule() -> str:
    alerts = (HERE / "alerts.yaml").read_text()
    head = """\
        # Written by generate.py from alerts.yaml.
        apiVersion: monitoring.coreos.com/v1
        kind: PrometheusRule
        metadata:
          name: sla2
        spec:
        """
    return textwrap.dedent(head) + textwrap.indent(alerts[alerts.index("groups:") :], "  ")


def files() -> dict[Path, str]:
    boards = {"cluster": cluster_dashboard(), "job": job_dashboard()}
    return {HERE / "prometheus-rule.yaml": prometheus_rule()} | {
        HERE / f"dashboards/{name}.json": json.dumps(each.build(), cls=JSONEncoder, indent=2) + "\n"
        for name, each in boards.items()
    }


if __name__ == "__main__":
    for path, text in files().items():
        path.write_text(text)
