"""What the interfaces share."""

import hashlib
import json
import logging
import os
import sys
from collections.abc import Callable, Iterator
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any, ClassVar

from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    File,
    SimpleInterface,
    TraitedSpec,
    isdefined,
    traits,
)

import dualres_bids

from ..errors import DualresError
from ..files import digest_of
from ..images.formats import files_of
from ..records.codec import encode
from ..stages import Values, call, result_in

#: Only an error's traceback leaves a node's process. In it, the error's fields follow this mark,
#: as JSON.
ERROR_MARK = "dualres-error: "


class InFile(File):
    """An input path, made absolute when it is set, since nodes run in folders of their own.

    Links are not resolved, for DataLad's lead to other names. Nor need the file exist: the steps
    check that, and say what is wrong with it.
    """

    def validate(self, objekt: Any, name: str, value: Any, return_pathlike: bool = False) -> Any:
        """Check as a file name, and make absolute."""
        return os.path.abspath(super().validate(objekt, name, value))


@cache
def _package_digest() -> str:
    """A digest of the package's files, which may change while its version stays the same."""
    files = Path(dualres_bids.__file__).parent.rglob("*.*")
    content = (path.read_bytes() for path in sorted(files) if "__pycache__" not in path.parts)
    return hashlib.sha256(b"".join(content)).hexdigest()


@cache
def _niimath_versions(*search_path: str) -> list[str]:
    installed = metadata.distributions(name="niimath", path=list(search_path))
    return [distribution.version for distribution in installed]


class InputSpec(BaseInterfaceInputSpec):
    """Inputs whose hash covers all files that the node reads, their names, and the programs."""

    def paths(self) -> Iterator[str]:
        """The paths among the inputs."""
        for _, value in sorted(self.trait_get().items()):
            items = value if isinstance(value, list) else [value]
            yield from (item for item in items if isinstance(item, str) and os.path.isabs(item))

    def files_read(self) -> list[Path]:
        """Every file that the node may open. The spec of a node that reads more extends this."""
        return [file for path in self.paths() for file in files_of(path)]

    def _get_sorteddict(
        self,
        objekt: Any,
        dictwithhash: bool = False,
        hash_method: str | None = None,
        hash_files: bool = True,
    ) -> Any:
        """Hash files by our cached digest: Nipype reads each twice for each node, by slow MD5."""
        by_content = hash_files and hash_method == "content"
        if by_content and isinstance(objekt, str) and os.path.isfile(objekt):
            digest = digest_of(Path(objekt))
            return (objekt, digest) if dictwithhash else digest
        return super()._get_sorteddict(objekt, dictwithhash, hash_method, hash_files)

    def get_hashval(self, hash_method: str | None = None) -> tuple[list[Any], str]:
        """Nipype's hash, extended by the programs, the files' names and their companion files.

        A name counts because it can tell a map's space or its statistic.
        """
        inputs, nipype_hash = super().get_hashval(hash_method)
        paths = list(map(Path, self.paths()))
        file_names = [path.name for path in paths]
        programs = [dualres_bids.__version__, _package_digest(), *_niimath_versions(*sys.path)]
        digest = hashlib.sha256(json.dumps([nipype_hash, programs, file_names]).encode())
        for file in self.files_read():
            if file not in paths:
                digest.update(os.fsencode(file.name) + file.read_bytes())
        return inputs, digest.hexdigest()[:32]


def _paths_as_text(value: object) -> object:
    if isinstance(value, list):
        return list(map(_paths_as_text, value))
    return str(value) if isinstance(value, Path) else value


class StepInterface(SimpleInterface):
    """An interface that gives its inputs to `_step` by name, and has the results as outputs.

    The step's ``notices`` become that output, and their sentences ``warnings`` or ``notes``.
    """

    _step: ClassVar[Callable[..., Any]]

    def _compute(self, values: dict[str, Any]) -> Values:
        """Run the step. An interface whose fields differ from its step's adapts them here."""
        return call(type(self)._step, values)

    def _default_warning(self, values: dict[str, Any]) -> str | None:
        """A warning if these inputs leave the node at a default that differs from the app's."""
        return None

    def _run_interface(self, runtime: Any) -> Any:
        values = {
            name: value for name, value in self.inputs.trait_get().items() if isdefined(value)
        }
        values |= {"out_dir": Path(runtime.cwd), "threads": values.get("num_threads")}
        log = logging.getLogger("nipype.interface")
        if warning := self._default_warning(values):
            log.warning(f"{type(self).__name__} {warning}")
        try:
            results = dict(self._compute(values))
        except DualresError as error:
            fields = {"kind": type(error).__name__, "message": str(error), **vars(error)}
            error.add_note(ERROR_MARK + json.dumps(fields))
            raise
        outputs = self.output_spec().copyable_trait_names()
        notices = results.get("notices", [])
        sentences = [notice.message for notice in notices] if "notices" in outputs else []
        results = {"warnings": sentences, "notes": sentences, **results}
        results["notices"] = list(map(encode, notices))
        for sentence in results["warnings"]:
            log.warning(sentence)
        for name in outputs:
            value = results.get(result_in(name))
            if value is not None:
                self._results[name] = _paths_as_text(value)
        return runtime


class WarningsSpec(TraitedSpec):
    """Outputs with warnings that must reach whoever reads the maps."""

    warnings = traits.List(
        traits.Str(), desc="the warnings, as sentences; pass them on to whoever reads the maps"
    )
    notices = traits.List(
        traits.Dict(), desc="the warnings, as dictionaries with a Code, a Severity and a Message"
    )


class NotesSpec(TraitedSpec):
    """Outputs with warnings for the ``notes`` of `PrepareImages`."""

    notes = traits.List(traits.Str(), desc="the warnings, as sentences")
    notices = traits.List(
        traits.Dict(),
        desc="the warnings, as dictionaries with a Code, a Severity and a Message; connect them to "
        "the notes of PrepareImages",
    )
