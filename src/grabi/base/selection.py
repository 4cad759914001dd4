"""How models are compared. It stands apart from the metrics so that it loads quickly."""


def selection_metric(metrics: dict[str, float]) -> tuple[str, float]:
    """The metric that compares models, and its value with the sign that makes lower better."""
    if "rmse" in metrics:
        return "rmse", metrics["rmse"]
    name = next(name for name in metrics if name.startswith("ndcg"))
    return name, -metrics[name]
