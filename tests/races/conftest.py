from support.fake_jobs import cluster, engine, new_cluster, new_job

__all__ = ["cluster", "engine", "new_cluster", "new_job"]
