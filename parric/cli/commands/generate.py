"""`parric generate`."""

import argparse
import inspect
import re
from collections.abc import Sequence
from typing import Any, get_type_hints

HELP = "write a built-in model of any size as an HDF5 problem"
_MODEL_OPTION = "model_option."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model", metavar="MODEL", type=_known_model, help="parric generate MODEL --help has its options"
    )
    parser.add_argument("-o", "--output", metavar="PROBLEM.h5", required=True, help="the file to write")
    parse = parser.parse_known_args

    # The flags depend on the model, and no other command should wait for the gallery's imports.
    def parse_with_model_flags(words: Sequence[str], namespace: Any = None) -> Any:
        _add_model_flags(parser, words)
        return parse(words, namespace)

    parser.parse_known_args = parse_with_model_flags  # type: ignore[method-assign, assignment]


def _known_model(name: str) -> str:
    from parric.gallery import MODELS
    from parric.problem.names import suggestion

    if name not in MODELS:
        raise argparse.ArgumentTypeError(f"unknown model {name!r}; {suggestion(name, MODELS)}")
    return name


def _add_model_flags(parser: argparse.ArgumentParser, words: Sequence[str]) -> None:
    from parric.gallery import MODELS

    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    docs = {name: inspect.getdoc(model) or name for name, model in MODELS.items()}
    pairs = zip(["", *words], words, strict=False)
    name = next((word for before, word in pairs if word in MODELS and before not in ("-o", "--output")), None)
    if name is None:
        parser.epilog = "models:\n" + "\n".join(f"  {name:<25}{doc.splitlines()[0]}" for name, doc in docs.items())
        return
    doc = docs[name].replace("%", "%%")
    helps = dict(re.findall(r"^(\w+): (.*)", doc, re.MULTILINE))
    group = parser.add_argument_group(name, re.split(r"\n\w+: ", docs[name])[0])
    kinds = get_type_hints(MODELS[name])
    for option, entry in inspect.signature(MODELS[name]).parameters.items():
        if entry.kind is entry.KEYWORD_ONLY:
            how: dict[str, Any] = {"type": str if kinds[option] is str else number, "metavar": option.upper()}
            group.add_argument(
                f"--{option.replace('_', '-')}",
                dest=_MODEL_OPTION + option,
                help=f"{helps.get(option, '')} (default {entry.default})",
                **({"action": argparse.BooleanOptionalAction} if kinds[option] is bool else how),
            )


def number(word: str) -> float:
    """The gallery checks it against the option's type, so that 1e6 can be a size."""
    try:
        return int(word)
    except ValueError:
        return float(word)


def run(arguments: argparse.Namespace) -> dict[str, Any]:
    from parric import gallery
    from parric.cli.commands.convert import check_output, write_and_summarize

    check_output(arguments.output)
    given = {key: value for key, value in vars(arguments).items() if value is not None}
    options = {key.removeprefix(_MODEL_OPTION): value for key, value in given.items() if key.startswith(_MODEL_OPTION)}
    return {"model": arguments.model} | write_and_summarize(arguments.output, gallery.build(arguments.model, options))
