"""`list`: what priceflow offers."""

from argparse import Namespace

from priceflow import InputError, SampledController
from priceflow.controllers import controller_class, controller_names, defaults
from priceflow.costs import built_in_parameters
from priceflow.files import plugins
from priceflow.files.text import read_toml
from priceflow.validation.errors import listing
from priceflow_bench.cli.output import print_table, wrapped
from priceflow_bench.measure import description
from priceflow_bench.sweep.catalogue import CITATIONS, PROBLEMS
from priceflow_bench.sweep.suite import built_in_suites


def _about(name: str) -> str:
    try:
        return description(controller_class(name)).split(". ")[0].removesuffix(".")
    except InputError as error:  # a broken plug-in must not hide the others
        return str(error)


def _costs() -> dict[str, str]:
    installed = {name: point.value for name, point in plugins.installed("priceflow.costs").items()}
    return {name: listing(names) for name, names in built_in_parameters().items()} | installed


def _print_overview() -> None:
    print("Controllers (`priceflow list NAME` shows the parameters of one)")
    print_table([f"  {name}", _about(name)] for name in controller_names())
    print("\nSuites (or the path of your own)")
    print_table([f"  {name}", read_toml(path)["description"]] for name, path in built_in_suites().items())
    print("", *wrapped(f"Costs (`priceflow list costs` shows their parameters): {', '.join(_costs())}"), sep="\n")
    print(f"`priceflow list problems` shows the {len(PROBLEMS)} real problems.")


def _print_problems() -> None:
    print('Real problems, with their nodes and edges. "Our profile" is a made-up daily load.')
    print_table([f"  {name}", p.package, p.nodes, p.edges, p.source, p.description()] for name, p in PROBLEMS.items())
    print_table([f"  from {package}:", citation] for package, citation in CITATIONS.items())


def _print_controller(name: str) -> None:
    kind = controller_class(name)
    timing = "sampled" if issubclass(kind, SampledController) else "continuous"
    print(f"{kind.name}: {description(kind)}")
    print(f"It is {timing}, and measures {listing(kind.measures) or 'nothing'}.")
    print("Its parameters and their defaults:" if defaults(kind) else "It has no parameters.")
    print_table([f"  {key}", str(value)] for key, value in defaults(kind).items())


def catalogue(options: Namespace) -> int:
    if options.name is None:
        _print_overview()
    elif options.name == "problems":
        _print_problems()
    elif options.name == "costs":
        print_table(_costs().items())
    else:
        _print_controller(options.name)
    return 0
