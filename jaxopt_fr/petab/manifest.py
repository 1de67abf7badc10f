"""The YAML file that lists a problem's other files."""

import json
import re
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

from ..sbml.files import from_extra, located, quoted, read_text

_MOST_BYTES, _MOST_DEPTH = 1 << 18, 20
_TABLES = ("parameter", "observable", "measurement", "condition", "experiment", "mapping")


class Manifest(NamedTuple):
    """`tables` has the files of each kind, such as "measurement"."""

    version: int
    model: Path
    model_id: str
    tables: dict[str, list[Path]]


def read_manifest(path: Path) -> Manifest:
    with located(path):
        content = _parse(read_text(path, _MOST_BYTES))
        if not isinstance(content, dict) or "format_version" not in content:
            raise ValueError("This is not a PEtab problem's YAML file: it has no `format_version`.")
        version = str(content["format_version"]).split(".")[0]
        if version not in ("1", "2"):
            raise ValueError(f"PEtab format {quoted(version)} is not supported: only 1 and 2 are.")
        _validate(content, version)
        if extensions := content.get("extensions"):
            raise ValueError(
                f"The PEtab extension {quoted(next(iter(extensions)))} is not supported."
            )
        lists, models = _first_format(content) if version == "1" else _second_format(content)
        if len(models) != 1:
            raise ValueError(
                f"It lists {len(models)} models, and only one is supported. Split the problem."
            )
        ((model_id, model),) = models.items()
        tables = {
            kind: [_resolve(path, name) for name in lists.get(f"{kind}_files") or ()]
            for kind in _TABLES
        }
        return Manifest(int(version), _resolve(path, model), model_id, tables)


def _parse(text: str) -> Any:
    yaml = from_extra("yaml")
    try:
        depth = 0
        for event in yaml.parse(text, yaml.SafeLoader):
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
            # A few aliases can stand for more entries than any memory holds.
            if isinstance(event, yaml.AliasEvent) or depth > _MOST_DEPTH:
                raise ValueError(
                    f"Line {event.start_mark.line + 1} has an alias or is nested over"
                    f" {_MOST_DEPTH} deep, which is not allowed. Write the entries out."
                )
        return yaml.safe_load(text)
    except yaml.YAMLError as error:
        raise ValueError(f"This is not valid YAML: {' '.join(str(error).split())[:300]}") from None


def _validate(content: dict[Any, Any], version: str) -> None:
    """Against the petab package's own schema."""
    jsonschema, yaml = from_extra("jsonschema"), from_extra("yaml")
    # Importing that package takes seconds, so it is only found.
    origin = getattr(find_spec("petab"), "origin", None) or from_extra("petab").__file__
    source = Path(origin).parent / "schemas" / f"petab_schema.v{version}.0.0.yaml"
    schema = yaml.safe_load(source.read_text(encoding="utf-8"))
    try:
        plain = json.loads(json.dumps(content, default=str))
    except TypeError as error:
        raise ValueError(f"A key is not text: {error}.") from None
    plain["format_version"] = str(plain["format_version"])
    validator = jsonschema.validators.validator_for(schema)(schema)
    if (fault := jsonschema.exceptions.best_match(validator.iter_errors(plain))) is not None:
        place = "/".join(map(str, fault.absolute_path)) or "the top"
        raise ValueError(f"This is not PEtab format {version}: at {place}, {fault.message[:200]}.")


def _first_format(content: dict[str, Any]) -> tuple[dict[str, Any], dict[str, str]]:
    if len(problems := content["problems"]) != 1:
        raise ValueError(f"It has {len(problems)} `problems`, and only one is supported. Split it.")
    parameters = content["parameter_file"]
    lists = problems[0] | {
        "parameter_files": [parameters] if isinstance(parameters, str) else parameters
    }
    return lists, {str(name): name for name in lists["sbml_files"]}


def _second_format(content: dict[str, Any]) -> tuple[dict[str, Any], dict[str, str]]:
    for model in content["model_files"].values():
        if model["language"] != "sbml":
            raise ValueError(
                f"The model language {quoted(model['language'])} is not supported: export to SBML."
            )
    return content, {str(name): m["location"] for name, m in content["model_files"].items()}


def _resolve(manifest: Path, name: Any) -> Path:
    if not isinstance(name, str) or re.match(r"[a-zA-Z][\w+.-]+://|//|\\\\", name):
        raise ValueError(
            f"{quoted(name)} is not a local file, and nothing is downloaded. Save it beside this"
            " one, and give its name."
        )
    path = manifest.parent / name
    if not path.exists():
        # A path that was written on Windows.
        path = manifest.parent / name.replace("\\", "/")
    if not path.exists():
        raise ValueError(
            f"It lists {quoted(name, 200)}, which does not exist in {manifest.parent}."
        )
    return path
