"""`table` and `plot`: chosen results, for a paper."""

from argparse import Namespace

from priceflow_bench import excerpts


def table(options: Namespace) -> int:
    choice = {"rows": options.rows, "columns": options.columns, "filters": options.filter}
    choice |= {name: getattr(options, name) for name in ("digits", "interval", "bold", "raw_labels")}
    frame = excerpts.table(options.results, options.score, **choice, labels=dict(options.label), out=options.out)
    print(f"Wrote {options.out}" if options.out else frame.attrs["markdown"])
    return 0


def plot(options: Namespace) -> int:
    choice = {"filters": options.filter, "labels": dict(options.label), "out": options.out}
    excerpts.plot(options.results, options.x, options.y, **choice)
    print(f"Wrote {options.out}")
    return 0
