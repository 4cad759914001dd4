"""Hydra starts and stops here: what leaves this module is a verb's validated job."""

import contextlib
import io
import os
import re
import sys
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import Field, field, fields, make_dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any, get_args

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import MISSING, DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from grabi.base.errors import GrabiError, require, unknown
from grabi.base.text import without_secrets
from grabi.cli.runner import Runner
from grabi.config.jobs import VERBS
from grabi.config.keys import CHOICES, GROUPS, SWITCHES, TOP_LEVEL, job_of

_SPECS: dict[str, Field] = TOP_LEVEL | {
    kind.prefix + spec.name: spec
    for kind in (*GROUPS.values(), *(kind for some in CHOICES.values() for kind in some.values()))
    for spec in fields(kind)
}


def run_jobs(verb: str, arguments: list[str]) -> None:
    only_shows = any(re.match("--cfg|-c$|--info|-i$", argument) for argument in arguments)
    _store_schemas(with_defaults=only_shows)
    arguments = [*map(_spelled_out, arguments)]
    for argument in arguments:
        require(
            not re.match(r"\+?hydra/launcher=(?!basic$)", argument),
            f"{argument} cannot act: a sweep's jobs share their data, and run in turn.",
        )
    sweep, stderr = bool({"-m", "--multirun"} & {*arguments}), sys.stderr
    os.environ["HYDRA_FULL_ERROR"] = "1"  # raise, rather than print and exit
    with Runner(verb) as runner, tempfile.TemporaryDirectory() as scratch:
        # Hydra writes a sweep's own files from every rank, and cannot reach an object store.
        hidden = [_quoted(f"hydra.sweep.dir={scratch}", False)] if sweep else []
        sys.argv[1:] = _flags_first(
            [*hidden, *(_quoted(argument, sweep) for argument in _rejoined(arguments))]
        )

        @hydra.main(config_path="pkg://grabi.conf", config_name="config", version_base="1.3")
        def task(config: DictConfig) -> Any:
            job, state = (
                job_of(VERBS[verb], _given_keys(config), f"`grabi {verb}`"),
                HydraConfig.get(),
            )
            with contextlib.redirect_stderr(stderr):
                if state.mode != RunMode.MULTIRUN:
                    return runner.run(job)
                direction = str(state.sweeper.get("direction", "")).rpartition(".")[2]
                return runner.run_trial(job, state.job.num, list(state.overrides.task), direction)

        try:
            with _without_echo(), _public_output() if only_shows else contextlib.nullcontext():
                task()
        except (HydraException, OmegaConfBaseException) as error:
            raise _explained(error, arguments) from None
        runner.keep(Path(scratch, "optimization_results.yaml"))  # that of Optuna's sweeper


def _store_schemas(with_defaults: bool) -> None:
    """Tell Hydra the keys of all verbs. Without defaults, a config holds only what was given."""
    store = ConfigStore.instance()
    store.store("job", _schema(TOP_LEVEL.values(), with_defaults), group="options")
    for group, choices in CHOICES.items():
        for name, options in choices.items():
            schema = _schema(fields(options), with_defaults, options)
            store.store(f"{group}_{name}", schema, group="options")
            if not (files("grabi.conf") / group / f"{name}.yaml").is_file():
                store.store(name, schema, group=group)


def _schema(specs: Iterable[Field], with_defaults: bool, options: type | None = None) -> type:
    """A mutable twin of some options, since Hydra cannot fill in a frozen dataclass."""

    def entry(spec: Field) -> tuple[str, Any, Any]:
        if spec.name in CHOICES and not spec.metadata:
            return spec.name, Any, None
        if not spec.metadata:
            group = _schema(fields(GROUPS[spec.name]), with_defaults)
            return spec.name, group, field(default_factory=group)
        return spec.name, spec.type, spec.default if with_defaults else MISSING

    return make_dataclass("Keys", map(entry, specs), namespace={"options": options})


def _given_keys(config: DictConfig) -> dict[str, Any]:
    """The keys that the command line or a config file has set."""
    complete = OmegaConf.create(_filled(config, TOP_LEVEL.values()))  # `${seed}` needs defaults
    resolved: Any = OmegaConf.to_container(complete, resolve=True)
    keys = {name: resolved[name] for name in TOP_LEVEL if not OmegaConf.is_missing(config, name)}
    for group in (*GROUPS, *CHOICES):
        values, node = keys.pop(group), config[group]
        keys |= {group: _options_of(node)} if group in CHOICES else {}
        keys |= {f"{group}.{n}": values[n] for n in values if not OmegaConf.is_missing(node, n)}
    return keys


def _filled(config: DictConfig, specs: Iterable[Field]) -> dict[str, Any]:
    """A config's values as they were written, with the defaults for those that were not given."""
    values: Any = OmegaConf.to_container(config)
    for spec in specs:
        if not spec.metadata:
            options = GROUPS.get(spec.name) or _options_of(config[spec.name])
            values[spec.name] = _filled(config[spec.name], fields(options))
        elif OmegaConf.is_missing(config, spec.name):
            values[spec.name] = spec.default
    return values


def _options_of(choice: DictConfig) -> type:
    schema: Any = OmegaConf.get_type(choice)
    return schema.options


@contextlib.contextmanager
def _without_echo() -> Iterator[None]:
    """When a job fails Hydra repeats its keys, with any password in them. The rest is passed on."""
    said = io.StringIO()
    try:
        with contextlib.redirect_stderr(said):
            yield
    finally:
        rest = re.sub(r"Error executing job with overrides.*\n", "", said.getvalue())
        sys.stderr.write(without_secrets(rest))


@contextlib.contextmanager
def _public_output() -> Iterator[None]:
    """Hide the passwords in what Hydra prints for `--cfg` and `--info`."""
    said = io.StringIO()
    try:
        with contextlib.redirect_stdout(said):
            yield
    finally:
        sys.stdout.write(without_secrets(said.getvalue()))


def _flags_first(arguments: list[str]) -> list[str]:
    """Hydra refuses keys on both sides of a flag."""
    return sorted(arguments, key=lambda argument: bool(re.match(r"[+~]*[\w./@]+=", argument)))


def _spelled_out(argument: str) -> str:
    """To Hydra a key is either a group or a value, so `links=true` needs its long name."""
    key, equals, value = argument.partition("=")
    return SWITCHES.get(key, key) + equals + value if equals else argument


def _rejoined(arguments: list[str]) -> list[str]:
    """A shell turns `data.weights={view:1,buy:10}` into one argument for each kind."""
    key = "data.weights="
    entries = [one for one in arguments if re.fullmatch(rf"{key}[^{{]+:[^:]+", one)]
    whole = f"{key}{{{','.join(one.removeprefix(key) for one in entries)}}}"
    return [one for one in arguments if one not in entries] + [whole] * bool(entries)


def _quoted(argument: str, sweep: bool) -> str:
    """Paths such as `date=2024/` and `données.csv` are syntax errors to Hydra unless quoted.

    `${seed}` stays as typed too. A call such as `${oc.env:HOME}` is left to Hydra.
    """
    key, _, value = argument.partition("=")
    spec = _SPECS.get(key)
    literal = key == "hydra.sweep.dir" or (spec and spec.metadata.get("literal"))
    if spec and int in get_args(spec.type) and value.isdigit():  # a column's position
        literal = False
    if not literal or value == "null" or re.fullmatch(r"""(['"]).*\1""", value):
        return argument
    several = sweep and value != "," and not Path(value).exists()
    values = re.split(r",(?![^{[]*[]}])", value) if several else [value]  # outside brackets
    values = [re.sub(r"(\\*)\$\{(?![\w.]+:)", r"\1\1\\${", one) for one in values]
    return f"{key}=" + ",".join(QuotedString(one, Quote.single).with_quotes() for one in values)


def _explained(error: BaseException, arguments: list[str]) -> GrabiError:
    given = dict(
        argument.lstrip("+").partition("=")[::2] for argument in arguments if "=" in argument
    )
    known = list(TOP_LEVEL)
    groups = dict(GROUPS)
    for group, choices in CHOICES.items():
        name = given.get(group, "auto")
        if isinstance(error, MissingConfigException) and name not in choices and "," not in name:
            return unknown(group, name, choices)
        groups[group] = choices.get(name.split(",")[0], choices["auto"])
    known += [
        f"{group}.{spec.name}" for group, options in groups.items() for spec in fields(options)
    ]

    for key in given:
        group, _, option = key.partition(".")
        if (
            key in known
            or key.startswith(("hydra", "-"))
            or isinstance(error, MissingConfigException)
        ):
            continue
        kinds = CHOICES.get(group, {})
        if owners := [name for name, kind in kinds.items() if option in kind.names()]:
            chosen = given.get(group, "auto")
            return GrabiError(
                f"{key} cannot act with {group}={chosen}. It needs {group}={' or '.join(owners)}."
            )
        return unknown("key", key, known)

    if isinstance(error, OverrideParseException):
        return GrabiError(
            f"Cannot understand '{error.override}'. Write each argument as key=value."
        )
    if str(error).startswith("Ambiguous value"):
        return GrabiError(f"{str(error).splitlines()[0]}. To sweep over a list, add --multirun.")
    cause = error.__cause__ or error
    where = [cause.full_key] if isinstance(cause, OmegaConfBaseException) and cause.full_key else []
    return GrabiError(": ".join([*where, str(cause).strip().splitlines()[0]]))
