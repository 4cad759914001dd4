"""Metrics and baselines, for a model or for anything else that gives lists."""
