"""Pictures of models and results. Each function returns a matplotlib figure."""

try:
    from ._drawing.curves import curve
    from ._drawing.network import network
    from ._drawing.results import convergence, dependence, marginals, partition
    from ._drawing.time import over_time
except ImportError as missing:
    raise ImportError("dbcg_torch.plot needs the 'notebook' extra, with matplotlib") from missing

__all__ = ["convergence", "curve", "dependence", "marginals", "network", "over_time", "partition"]
